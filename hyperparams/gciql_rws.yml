extends: gciql.yml
