#!/bin/sh
# Runs in the guest. Each test gets a process of its own, so that one which hangs or aborts costs no
# other. /runs and /leaves_out have the guest's tests, /filters the user's choice among them, and
# /repeat how often to run those.
for path in /tests/*; do
    "$path" --list --format terse >/tmp/listed || exit
    sed -n "s/^\(.*\): test$/${path##*/}::\1/p" /tmp/listed >>/tmp/all
done
while read -r pattern; do
    grep "$pattern" /tmp/all >>/tmp/chosen || { echo "no test matches $pattern"; exit 1; }
done </runs
while read -r pattern; do
    sed -i "/$pattern/d" /tmp/chosen
done </leaves_out

for test in $(for _ in $(seq "$(cat /repeat)"); do grep -F -f /filters /tmp/chosen; done); do
    echo "@start $test"
    # Into a file, since the console needs threads that a test may starve.
    "/tests/${test%%::*}" --exact "${test#*::}" --nocapture >/tmp/output 2>&1
    status=$?
    cat /tmp/output
    echo
    echo "@end $status"
done
