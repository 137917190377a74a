extends: crl.yml
