# shellcheck shell=bash disable=SC2154 # the variables come from bench/run and servers.sh
# What space in use costs in RAM and at the start. It is allocated with zeros, so no data is moved.

wanted in-use aged || return 0

restart_and_report() {
    local began ready_ms
    kill "${pid_of[pool]}"
    wait "${pid_of[pool]}"
    began=${EPOCHREALTIME/./}
    start pool "${port_of[pool]}" "$build/strided" serve -c "$work/pool/conf"
    ready_ms=$(((${EPOCHREALTIME/./} - began) / 1000))
    say "$(printf '  %-36s %7s MiB resident, %7s at the peak, ready in %5d ms, %5d of CPU' "$1" \
        "$(memory_mib pool VmRSS)" "$(memory_mib pool VmHWM)" $ready_ms \
        "$(awk -v hz="$(getconf CLK_TCK)" '{ print ($14 + $15) * 1000 / hz }' "/proc/${pid_of[pool]}/stat")")"
    until control pool status 2>/dev/null; do sleep 0.02; done
}

# allocate VOLUME GIB [KEY=VALUE]
allocate() {
    control pool volume create "$1" "$2G" "${@:3}"
    seq -f 'write -q -z %gG 1G' 0 $(($2 - 1)) |
        qemu-io -t writeback -f raw "nbd://127.0.0.1:${port_of[pool]}/$1" >/dev/null
}

new_pool() {
    if [[ -d $work/pool ]]; then
        kill "${pid_of[pool]}"
        wait "${pid_of[pool]}"
        rm -r "$work/pool"
    fi
    start_strided pool ram=64M journal=256M member_size=16000G
}

# report_hits WHEN: the server's CPU time for each read from RAM, of tracks all over the volume.
report_hits() {
    local reads=(load pool block=4K depth=64 count=8000 seed=1) round
    "${reads[@]}" >/dev/null
    say "  A read from RAM, $1: $(for ((round = 0; round < 25; round++)); do
        "${reads[@]}" | cut -f6
    done | sort -n | sed -n 13p) us of CPU"
}

# age GIB: 48 snapshots, with 1% of the tracks written after each.
age() {
    local gib=$1 round began
    new_pool
    say $'\n'"size/aged: $gib GiB in use"
    restart_and_report "empty"
    allocate vol "$gib"
    restart_and_report "fresh"
    report_hits fresh
    for ((round = 1; round <= 48; round++)); do
        control pool volume snapshot vol "s$round"
        load pool writes=100 zeros=1 block=64K depth=256 count=$((gib * 16384 / 100)) \
            seed=$((round + 1)) >/dev/null
    done
    restart_and_report "48 snapshots, 1% changed after each"
    report_hits aged
    began=${EPOCHREALTIME/./}
    control pool volume delete vol@s24
    say "  Deleting a snapshot: $(((${EPOCHREALTIME/./} - began) / 1000)) ms"
}

if wanted in-use; then
    gib=$((quick ? 64 : 1024))
    new_pool
    say $'\n'"size/in-use: a rank of 16,000 GiB"
    restart_and_report "empty"
    allocate first $gib
    restart_and_report "$gib GiB in use"
    allocate second $((7 * gib))
    restart_and_report "$((8 * gib)) GiB in use"
    allocate packed $gib compress=lz4
    restart_and_report "and $gib GiB of a compressed volume"
fi
if wanted aged; then
    gib=${AGED_GIB:-$((quick ? 4 : 102))}
    age "$gib"
    age $((10 * gib))
fi
