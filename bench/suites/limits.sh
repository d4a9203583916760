# shellcheck shell=bash disable=SC2154 # `round_ms` comes from bench/run
# How closely `max-iops` and `max-rate` hold, alone and beside a volume that has no limit.

wanted held || return 0

# held LABEL SERVER FIELD LIMIT LOAD...: that field of the sample, as a share of the limit.
held() {
    say "$(load "$2" "ms=$((6 * round_ms))" "${@:5}" |
        awk -v label="$1" -v field="$3" -v limit="$4" \
            '{ printf "  %-58s %6.1f%% of the limit, p99 %.0f us", label, 100 * $field / limit, $4 }')"
}

start_strided free journal=256M
add_volume free 64M
for volume in iops rate; do
    control free volume create $volume 64M
    alias_of $volume free $volume
    fill $volume
done
control free volume set iops max-iops=2000
control free volume set rate max-rate=50M

say $'\n'"limits/held"
held "max-iops=2000, 4 KiB, 30% writes" iops 1 2000 depth=8 writes=30
held "max-rate=50M, 256 KiB, 30% writes" rate 2 50 depth=4 writes=30 block=256K
load free depth=64 writes=30 connections=4 "ms=$((14 * round_ms))" >/dev/null &
held "max-iops=2000, beside an unlimited volume at full speed" iops 1 2000 depth=8 writes=30
held "max-rate=50M, beside the same" rate 2 50 depth=4 writes=30 block=256K
wait $!
