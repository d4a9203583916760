# shellcheck shell=bash disable=SC2154 # the variables come from bench/run and servers.sh
# A cold sequential read of text, the project's own sources, from a slow disk. An nbdkit export that
# is limited to 100 MiB/s stands for the HDD; it has no seek time.

wanted cold-read || return 0

mib=$((quick ? 32 : 128))
find "$here/.." -name '*.[ch]' -exec cat {} + >"$work/sources"
while (($(stat -c %s "$work/sources") < mib << 20)); do
    cat "$work/sources" "$work/sources" >"$work/twice"
    mv "$work/twice" "$work/sources"
done
truncate -s ${mib}M "$work/sources"

start_nbdkit disk 2G --filter=rate connection-rate=800M burstiness=0.01
start_strided pool ram=64M journal=256M "member=nbd://127.0.0.1:${port_of[disk]}/"
for method in off lz4 zstd; do
    control pool volume create $method ${mib}M compress=$method
    nbdcopy "$work/sources" "nbd://127.0.0.1:${port_of[pool]}/$method"
    alias_of compress-$method pool $method
done
settle pool

read_cold() {
    control "$1" cache drop default
    load "$@"
}
measurer=read_cold compare cold-read "compress-zstd compress-lz4 compress-off" once=1 block=1M depth=4
