#include "server/daemon/exposure.h"

#include <sys/stat.h>

#include "base/log.h"

static void warn_of_ports(const struct address_list *list, const char *text)
{
    for (unsigned i = 0; i < list->count; i++)
        if (!address_is_loopback(&list->addresses[i]))
            log_warning("%s takes %s", address_format(&list->addresses[i]).text, text);
}

void warn_of_exposure(const struct config *config)
{
    const struct tls_options *tls = &config->net.tls;
    struct stat status;

    if (!stat(config->secret_file, &status) && status.st_mode & S_IROTH)
        log_warning("every user can read %s; run `chmod 600` on it", config->secret_file);
    if (tls->mode != TLS_MODE_REQUIRE)
        warn_of_ports(&config->nbd, "NBD clients without TLS; limit volumes with `allow`, or set "
                                    "mode = require under [tls]");
    else if (tls->certificates && !tls->verify_peer)
        warn_of_ports(&config->nbd, "NBD clients that prove no identity; limit volumes with "
                                    "`allow`, or set verify-peer = yes under [tls]");
    warn_of_ports(&config->iscsi, "iSCSI initiators, to which [tls] does not apply; limit every "
                                  "volume with `allow` or CHAP");
}
