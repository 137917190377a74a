extends: qrl.yml
