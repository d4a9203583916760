# Prints the table of the case `only`. The ratio is the first server's rate over that row's.

END {
    ours = median(only, server_at[only, 1], RATE)
    best = fastest(only, "^(nbdkit|qemu|tgt)")
    printf "\n%-26s %10s %6s %7s %8s %8s %9s %8s %7s\n", only, "requests/s", "spread", "MiB/s",
        "p50 us", "p99 us", "p99.9 us", "CPU us", "ratio"
    for (i = 1; i <= server_count[only]; i++) {
        server = server_at[only, i]
        rate = median(only, server, RATE)
        printf "  %-24s %10s %5.0f%% %7.0f %8.0f %8.0f %9.0f %8.2f", server, with_commas(rate),
            spread(only, server), median(only, server, MIB_S), median(only, server, P50),
            median(only, server, P99), median(only, server, P999), median(only, server, CPU)
        print (i == 1 ? "" : sprintf(" %6.2fx%s", ours / rate, server == best ? "  best peer" : ""))
    }
}
