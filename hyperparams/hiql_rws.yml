extends: hiql.yml
