extends: iql.yml
