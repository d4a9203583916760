# shellcheck shell=bash
# Reads that RAM cannot answer: hits in the stride log, and misses. The data is 32 times the RAM.
# The peers read the same disk with the page cache off.

wanted {ssd-hit,miss}-4k-q{1,32} || return 0

size=512M
start_strided strided-ssd ram=16M journal=128M log=1G
start_strided strided-miss ram=16M journal=128M speed=ssd
start_nbdkit nbdkit $size cache=none
start_qemu qemu-nbd $size --cache=none --aio="$(qemu_aio)"
start_qemu qemu-nbd-native $size --cache=none --aio=native
for server in nbdkit qemu-nbd qemu-nbd-native; do
    fill $server
done
add_volume strided-ssd $size
add_volume strided-miss $size
control strided-ssd volume warm vol

for depth in 1 32; do
    compare ssd-hit-4k-q$depth "strided-ssd nbdkit qemu-nbd qemu-nbd-native" depth=$depth
    compare miss-4k-q$depth "strided-miss nbdkit qemu-nbd qemu-nbd-native" depth=$depth
done
