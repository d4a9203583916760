# shellcheck shell=bash disable=SC2154 # `quick` comes from bench/run
# What a hit costs as the cache, the number of volumes and the number of snapshots grow.

# Three quarters of the RAM is data, all of it read at random.
if wanted ram; then
    ram_mib=$((quick ? 1024 : 8192))
    if (($(awk '/^MemAvailable/ { print int($2 / 1024) }' /proc/meminfo) < ram_mib * 5 / 4)); then
        say $'\n'"scale/ram: left out, as it needs $((ram_mib * 5 / 4)) MiB of free memory"
    else
        for mib in $ram_mib 256; do
            start_strided "ram-${mib}M" "ram=${mib}M"
            add_volume "ram-${mib}M" $((mib * 3 / 4))M
            warm "ram-${mib}M"
        done
        compare ram "ram-${ram_mib}M ram-256M" depth=64
        say "  ram = ${ram_mib}M, 3/4 full: $(memory_mib "ram-${ram_mib}M" VmRSS) MiB resident"
    fi
fi

# The same connections and the same amount of data, in one volume or in one for each.
if wanted volumes; then
    count=$((quick ? 100 : 1000))
    start_strided 1-volume journal=256M
    add_volume 1-volume $((count * 256))K
    warm 1-volume block=256K
    start_strided "$count-volumes" journal=256M member_size=64G
    seq 0 $((count - 1)) | xargs -P 8 -I N "$build/stridectl" -c "$work/$count-volumes/conf" \
        volume create vN 256K >/dev/null
    use_export "$count-volumes" 'v#'
    fill "$count-volumes" block=256K depth=1 "connections=$count"
    warm "$count-volumes" block=256K depth=1 "connections=$count"
    compare volumes "$count-volumes 1-volume" depth=8 "connections=$count"
fi

# Each snapshot is followed by writes, so that it differs from the next.
if wanted snapshots-{read,write,first-write}; then
    count=$((quick ? 10 : 100))
    for server in no-snapshots "$count-snapshots"; do
        start_strided "$server"
        add_volume "$server" 256M
    done
    for ((i = 0; i < count; i++)); do
        control "$count-snapshots" volume snapshot vol "s$i"
        load "$count-snapshots" writes=100 depth=64 ms=1 "seed=$i" >/dev/null
    done
    settle "$count-snapshots"
    warm no-snapshots
    warm "$count-snapshots"
    compare snapshots-read "$count-snapshots no-snapshots" depth=64
    fill "$count-snapshots"
    compare snapshots-write "$count-snapshots no-snapshots" depth=64 writes=100

    # Right after a snapshot every write takes a new track, and RAM for it beside the old one.
    write_after_snapshot() {
        [[ $1 == no-snapshots ]] || control "$1" volume snapshot vol "t$round"
        measure "$@"
    }
    measurer=write_after_snapshot compare snapshots-first-write "$count-snapshots no-snapshots" \
        depth=64 writes=100
fi
