# Draws the README's chart as SVG: a group of bars for each headline case, on a scale of its own.

function text(x, y, attributes, words) {
    body = body sprintf("<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, attributes, words)
}

function bar(y, share, colour, label) {
    body = body sprintf("<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"13\" rx=\"2\" fill=\"%s\"/>\n",
        LEFT, y, share * LENGTH, colour)
    text(LEFT + share * LENGTH + 6, y + 11, "font-size=\"11\"", label)
}

function group(name, title, detail, field, unit,    i, figure, top, peer) {
    name = "peers/" name
    if (!(name in server_count))
        return
    for (i = 1; i <= 3; i++) {
        figure[i] = median(name, fastest(name, "^" family[i]), field)
        top = figure[i] > top ? figure[i] : top
    }
    text(20, y + 19, "font-weight=\"bold\"", title)
    text(20, y + 35, "font-size=\"11\" fill=\"#57606a\"", detail)
    for (i = 1; i <= 3; i++)
        bar(y + 15 * (i - 1), figure[i] / top, colour[i], with_commas(figure[i]) (i == 1 ? unit : ""))
    peer = figure[2] > figure[3] ? figure[2] : figure[3]
    text(WIDTH - 20, y + 28, "font-size=\"17\" font-weight=\"bold\" text-anchor=\"end\"",
        sprintf("%.1f&#215;", figure[1] / peer))
    y += 60
}

END {
    WIDTH = 760; LEFT = 190; LENGTH = 390
    split("strided nbdkit qemu-nbd", family, " ")
    split("#0969da #8c959f #d4a72c", colour, " ")
    text(20, 30, "font-size=\"16\" font-weight=\"bold\"", "Cached I/O over TCP loopback")
    for (i = 1; i <= 3; i++) {
        body = body sprintf("<rect x=\"%d\" y=\"44\" width=\"12\" height=\"12\" rx=\"2\" fill=\"%s\"/>\n",
            LEFT + 90 * (i - 1), colour[i])
        text(LEFT + 90 * (i - 1) + 17, 55, "font-size=\"12\"", family[i])
    }
    text(WIDTH - 20, 55, "font-size=\"12\" text-anchor=\"end\"", "to the best peer")
    y = 72
    group("read-4k-q64", "4 KiB reads", "depth 64", RATE, " a second")
    group("write-4k-q64", "4 KiB writes", "depth 64", RATE, " a second")
    group("fua-4k-q32", "4 KiB durable writes", "FUA, depth 32", RATE, " a second")
    group("tls-read-4k-q64", "4 KiB reads over TLS", "depth 64", RATE, " a second")
    group("read-4k-q1", "4 KiB reads", "one at a time", RATE, " a second")
    group("read-1m-q8", "1 MiB reads", "depth 8", MIB_S, " MiB/s")
    group("write-1m-flushed", "1 MiB writes", "depth 8, flushed every 64", MIB_S, " MiB/s")
    text(20, y + 6, "font-size=\"11\" fill=\"#57606a\"",
        "Medians from make bench. Each peer has its best set-up for the case, and each case has its own scale.")
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" role=\"img\"", WIDTH, y + 22
    print " font-family=\"Helvetica, Arial, sans-serif\" font-size=\"13\" fill=\"#1f2328\">"
    print "<title>strided beside nbdkit and qemu-nbd</title>"
    printf "<rect width=\"%d\" height=\"%d\" rx=\"6\" fill=\"#ffffff\"/>\n%s</svg>\n", WIDTH, y + 22, body
}
