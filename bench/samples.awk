# Reads the samples for report.awk and chart.awk. A line holds the case, the server, requests/s,
# MiB/s, the latency at 50, 99 and 99.9%, and the CPU time for each request.

BEGIN {
    FS = "\t"
    RATE = 3; MIB_S = 4; P50 = 5; P99 = 6; P999 = 7; CPU = 8
}

{
    if (!(($1, $2) in rounds))
        server_at[$1, ++server_count[$1]] = $2
    round = ++rounds[$1, $2]
    for (field = RATE; field <= CPU; field++)
        sample[$1, $2, field, round] = $field + 0
}

# Fills `sorted` with one figure of every round, and returns their number.
function sort_rounds(name, server, field, sorted,    i, j, count) {
    count = rounds[name, server]
    for (i = 1; i <= count; i++) {
        for (j = i; j > 1 && sorted[j - 1] > sample[name, server, field, i]; j--)
            sorted[j] = sorted[j - 1]
        sorted[j] = sample[name, server, field, i]
    }
    return count
}

function median(name, server, field,    sorted, count) {
    count = sort_rounds(name, server, field, sorted)
    return (sorted[int((count + 1) / 2)] + sorted[int(count / 2) + 1]) / 2
}

# Half the range of the rates, in percent of their median.
function spread(name, server,    sorted, count) {
    count = sort_rounds(name, server, RATE, sorted)
    return 50 * (sorted[count] - sorted[1]) / median(name, server, RATE)
}

# The fastest server of a case whose name matches, or "".
function fastest(name, pattern,    i, server, best) {
    for (i = 1; i <= server_count[name]; i++) {
        server = server_at[name, i]
        if (server ~ pattern && (best == "" || median(name, server, RATE) > median(name, best, RATE)))
            best = server
    }
    return best
}

function with_commas(number,    text) {
    text = sprintf("%.0f", number)
    while (match(text, /^[0-9]+/) && RLENGTH > 3)
        text = substr(text, 1, RLENGTH - 3) "," substr(text, RLENGTH - 2)
    return text
}
