#!/bin/bash
# Refuses a new mode while the machine runs, and names a channel with function 65.
set -eu

coproc rtud answer --wait 10s
while read -r request; do
    [[ $request =~ ^\{\"id\":([0-9]+) ]] # with jq: jq .id <<<"$request"
    case $request in
    *'"points":'*) if [ "$(rtud get running)" = 1 ]; then answer="exception 7"; else answer=ok; fi ;;
    *'"data":"00"'*) answer="ok 696E6C6574" ;;   # inlet
    *'"data":"01"'*) answer="ok 6F75746C6574" ;; # outlet
    *) answer="exception 2" ;;
    esac
    echo "${BASH_REMATCH[1]} $answer"
done <&"${COPROC[0]}" >&"${COPROC[1]}"
