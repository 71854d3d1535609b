backend: ssh
