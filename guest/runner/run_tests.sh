#!/bin/sh
# Runs in the guest. Each test gets a process of its own, so that one which hangs or aborts costs no
# other. /prefixes has the guest's tests, and /filters the user's choice among them.
for path in /tests/*; do
    "$path" --list --format terse >/tmp/listed || exit
    sed -n "s/^\(.*\): test$/${path##*/}::\1/p" /tmp/listed
done >/tmp/all

for test in $(grep -f /prefixes /tmp/all | grep -F -f /filters); do
    echo "@start $test"
    # Into a file, since the console needs threads that a test may starve.
    "/tests/${test%%::*}" --exact "${test#*::}" --nocapture >/tmp/output 2>&1
    status=$?
    cat /tmp/output
    echo
    echo "@end $status"
done
