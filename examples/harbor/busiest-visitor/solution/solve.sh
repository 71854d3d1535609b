#!/bin/bash
cut -d' ' -f1 access.log | sort | uniq -c | sort -rn | awk 'NR == 1 {print $2}' >answer.txt
