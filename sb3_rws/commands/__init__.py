"""The subcommands of ``sb3-rws``. Each imports what it needs when it runs, so that ``--help`` is quick."""
