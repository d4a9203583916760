/* `strided init`: its options, and what it tells the user to try. */
#include "server/daemon/init.h"

#include <getopt.h>
#include <string.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/size.h"
#include "server/daemon/subcommands.h"

#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_:*"
/* Beside the journal: the labels and the smallest useful stride log. */
#define SSD_EXTRA_BYTES_MIN (32 * MIB)

static const char help[] =
    "usage: strided init DIR [OPTION...]\n"
    "\n"
    "Makes a ready pool in DIR: sparse images, a commented config, a secret and a first volume.\n"
    "It overwrites nothing.\n"
    "\n"
    "  --raid LEVEL         jbod, raid0, raid1, raid10, raid5 (default) or raid6\n"
    "  --disks COUNT        default 4; 2 for raid0 and raid1, and 1 for jbod\n"
    "  --disk-size SIZE     default 4G\n"
    "  --ssd-size SIZE      the journal and the stride log together; default 4 journals\n"
    "  --journal-size SIZE  default 256M, or a quarter of --ssd-size\n"
    "  --ram SIZE           default 256M\n"
    "  --volume NAME        default vol\n"
    "  --volume-size SIZE   default 8G\n"
    "  --nbd ADDRESS        default 127.0.0.1:10809\n"
    "  --control ADDRESS    default 127.0.0.1:10810\n"
    "  --iscsi ADDRESS      default off\n"
    "  --runtime-dir DIR    default /dev/shm/strided-UID\n"
    "  --tls                require TLS, with fresh certificates and a pre-shared key in DIR/pki\n"
    "  --host NAME          one more name or address for the server's certificate; implies --tls\n";

static const struct option options[] = {
    {"raid", required_argument, NULL, 'r'},
    {"disks", required_argument, NULL, 'd'},
    {"disk-size", required_argument, NULL, 'D'},
    {"ssd-size", required_argument, NULL, 'S'},
    {"journal-size", required_argument, NULL, 'J'},
    {"ram", required_argument, NULL, 'R'},
    {"volume", required_argument, NULL, 'v'},
    {"volume-size", required_argument, NULL, 'V'},
    {"nbd", required_argument, NULL, 'n'},
    {"control", required_argument, NULL, 'c'},
    {"iscsi", required_argument, NULL, 'i'},
    {"runtime-dir", required_argument, NULL, 'u'},
    {"tls", no_argument, NULL, 't'},
    {"host", required_argument, NULL, 'H'},
    {"help", no_argument, NULL, 'h'},
    {0},
};

static int take_size(const char *text, uint64_t least, uint64_t *bytes, struct error *error)
{
    int result = size_parse(text, bytes, error);
    if (!result && (*bytes < least || *bytes > VOLUME_BYTES_MAX))
        return error_set(error, ERANGE, "it must be from %s to %s", size_format(least).text,
                         size_format(VOLUME_BYTES_MAX).text);
    return result;
}

/* The text goes into the config file as it is. */
static int take_text(const char *text, const char *forbidden, const char **to, struct error *error)
{
    *to = text;
    if (!*text || strpbrk(text, forbidden))
        return error_set(error, EINVAL, "\"%s\" cannot be written to the config file", text);
    return 0;
}

static int take_address(const char *text, const char **to, struct error *error)
{
    struct address address;
    int result = take_text(text, "\"' \t\r\n,", to, error);
    return result ? result : address_parse(text, NULL, &address, error);
}

static int take_host(struct init_plan *plan, const char *host, struct error *error)
{
    if (!*host || host[strspn(host, HOST_CHARACTERS)])
        return error_set(error, EINVAL, "\"%s\" is no host name or address", host);
    if (plan->host_count == INIT_HOSTS_MAX - 1) /* the machine's own name takes the last place */
        return error_set(error, EINVAL, "give at most %d", INIT_HOSTS_MAX - 1);
    plan->hosts[plan->host_count++] = host;
    plan->tls = true;
    return 0;
}

static int take_option(struct init_plan *plan, int option, const char *value, struct error *error)
{
    switch (option) {
    case 'r':
        return raid_parse(value, &plan->level, error);
    case 'd':
        if (count_parse(value, &plan->disk_count, error) || !plan->disk_count ||
            plan->disk_count > RAID_MEMBERS_MAX)
            return error_set(error, EINVAL, "give a number from 1 to %d", RAID_MEMBERS_MAX);
        return 0;
    case 'D':
        return take_size(value, MIB, &plan->disk_bytes, error);
    case 'S':
        return take_size(value, JOURNAL_BYTES_MIN + SSD_EXTRA_BYTES_MIN, &plan->ssd_bytes, error);
    case 'J':
        return take_size(value, JOURNAL_BYTES_MIN, &plan->journal_bytes, error);
    case 'R':
        return take_size(value, CACHE_RAM_BYTES_MIN, &plan->ram_bytes, error);
    case 'v':
        plan->volume = value;
        return 0;
    case 'V':
        return take_size(value, 1, &plan->volume_bytes, error);
    case 'n':
        return take_address(value, &plan->nbd, error);
    case 'c':
        return take_address(value, &plan->control, error);
    case 'i':
        return take_address(value, &plan->iscsi, error);
    case 'u':
        return take_text(value, "\"\r\n", &plan->runtime_dir, error);
    case 'H':
        return take_host(plan, value, error);
    default:
        plan->tls = true;
        return 0;
    }
}

static int complete(struct init_plan *plan, struct error *error)
{
    static char own_name[256];
    if (!gethostname(own_name, sizeof own_name - 1) && *own_name &&
        !own_name[strspn(own_name, HOST_CHARACTERS)])
        plan->hosts[plan->host_count++] = own_name;

    if (!plan->disk_count)
        plan->disk_count = plan->level == RAID_JBOD ? 1 : plan->level <= RAID_1 ? 2 : 4;
    if (!plan->journal_bytes)
        plan->journal_bytes = plan->ssd_bytes
                                  ? max_u64(round_down(plan->ssd_bytes / 4, MIB), JOURNAL_BYTES_MIN)
                                  : 256 * MIB;
    if (!plan->ssd_bytes)
        plan->ssd_bytes = 4 * plan->journal_bytes;
    if (plan->ssd_bytes < plan->journal_bytes + SSD_EXTRA_BYTES_MIN)
        return error_set(error, EINVAL, "--ssd-size must exceed --journal-size by %s or more",
                         size_format(SSD_EXTRA_BYTES_MIN).text);
    if (raid_check_members(plan->level, (unsigned)plan->disk_count, error))
        return error_prefix(error, "change --raid or --disks");
    return 0;
}

static void print_next_steps(const struct init_plan *plan)
{
    AUTO_FREE char *folder = realpath(plan->folder, NULL);
    const char *base = folder ? folder : plan->folder, *scheme = plan->tls ? "nbds" : "nbd";
    const char *quote = strpbrk(plan->folder, " \t\"$&;()*?") ? "'" : "";
    AUTO_FREE char *keys = plan->tls ? must_asprintf("tls-certificates=%s/pki", base) : NULL;
    struct address address;
    struct error error;

    printf("Made a pool in %s: %s on %u image%s of %s, with the volume \"%s\" of %s.\n\n",
           plan->folder, raid_name(plan->level), (unsigned)plan->disk_count,
           plan->disk_count == 1 ? "" : "s", size_format(plan->disk_bytes).text, plan->volume,
           size_format(plan->volume_bytes).text);
    printf("Serve it:\n  strided serve -c %s%s/strided.conf%s\n", quote, plan->folder, quote);
    printf("Then try:\n  stridectl -c %s%s/strided.conf%s status\n", quote, plan->folder, quote);
    if (address_parse(plan->nbd, base, &address, &error))
        return;
    if (address_port(&address))
        printf("  nbdinfo '%s://%s/%s%s%s'\n", scheme, address_format(&address).text, plan->volume,
               keys ? "?" : "", keys ? keys : "");
    else
        printf("  nbdinfo '%s+unix:///%s?socket=%s%s%s'\n", scheme, plan->volume,
               address.local.sun_path, keys ? "&" : "", keys ? keys : "");
}

int init_main(int argc, char **argv)
{
    struct init_plan plan = {
        .level = RAID_5,
        .disk_bytes = 4 * GIB,
        .ram_bytes = 256 * MIB,
        .volume = "vol",
        .volume_bytes = 8 * GIB,
        .nbd = "127.0.0.1:10809",
        .control = "127.0.0.1:10810",
    };
    struct error error;

    for (int option, index; (option = getopt_long(argc, argv, ":h", options, &index)) != -1;) {
        if (option == 'h') {
            fputs(help, stdout);
            return EXIT_SUCCESS;
        }
        if (option == '?' || option == ':')
            return complain_of_option(argv, option);
        if (take_option(&plan, option, optarg, &error))
            return complain_of_usage("init", "--%s: %s", options[index].name, error.text);
    }
    if (optind != argc - 1 || !*argv[optind])
        return complain_of_usage("init", "name one folder for the pool");
    plan.folder = argv[optind];
    if (complete(&plan, &error))
        return complain_of_usage("init", "%s", error.text);

    log_set_level(LOG_LEVEL_WARNING);
    if (init_make_pool(&plan, &error)) {
        log_error("%s", error.text);
        return EXIT_FAILURE;
    }
    print_next_steps(&plan);
    return EXIT_SUCCESS;
}
