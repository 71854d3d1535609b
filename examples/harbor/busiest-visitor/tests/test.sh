#!/bin/bash
if [[ $(cat /srv/answer.txt) == 192.0.2.10 ]]; then echo 1; else echo 0; fi >/logs/verifier/reward.txt
