# Runs the outside suites that are in /suites, and prints each failure and a count.
#
#   EXTRA=FOLDER LIMIT=3000 tests/guest/run tests/guest/suites.sh
#
# FOLDER/suites holds any of these, built for the guest: cthon04/, pjdfstest/ and the program fsx.

failed=0
verdict() { if [ "$1" = 0 ]; then echo "$2: passed"; else echo "$2: FAILED" && cat /tmp/said && failed=1; fi; }

if [ -d /suites/cthon04 ]; then
    (cd /suites/cthon04/basic && NFSTESTDIR=/mnt/basic sh runtests -t) >/tmp/said 2>&1
    verdict $? "Connectathon, basic"
    cp -r /suites/cthon04/special /mnt/special
    (cd /mnt/special && sh runtests.wrk FROM_RUNTESTS) >/tmp/said 2>&1
    verdict $? "Connectathon, special"
    grep -i 'skip\|warn' /tmp/said
fi

if [ -x /suites/fsx ]; then
    for seed in 1 2; do
        /suites/fsx -N 10000 -S $seed -P /tmp /mnt/fsx-$seed >/tmp/said 2>&1
        verdict $? "fsx, seed $seed"
    done
fi

if [ -d /suites/pjdfstest ]; then
    # It makes up its names with `openssl md5`.
    printf '#!/bin/sh\nmd5sum | cut -c -32\n' >/bin/openssl && chmod +x /bin/openssl
    mkdir -m 755 /mnt/pjd && cd /mnt/pjd
    for test in /suites/pjdfstest/tests/*/*.t; do
        sh "$test" 2>/dev/null | grep '^\(not \)\?ok' | sed "s|^|${test#*tests/} |"
    done >/tmp/said
    grep ' not ok' /tmp/said
    echo "pjdfstest: $(grep -vc ' not ok' /tmp/said) of $(wc -l </tmp/said) passed"
fi
exit $failed
