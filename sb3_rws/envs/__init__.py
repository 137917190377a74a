"""What we ask of a goal env: its spaces and its goal test. Nothing here steps one."""
