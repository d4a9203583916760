#include <ftw.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "server/config/secret.h"
#include "server/daemon/init.h"
#include "server/daemon/pki.h"
#include "server/daemon/subcommands.h"

/* What the folder gets, in this order; the disks follow. */
enum {
    CONFIG_FILE,
    SECRET_FILE,
    PKI_FOLDER,
    SSD_FILE,
    FIRST_DISK_FILE,
};

struct files {
    char *paths[FIRST_DISK_FILE + RAID_MEMBERS_MAX]; /* NULL for one that is not wanted */
    size_t count;
};

static void write_size(FILE *to, uint64_t bytes)
{
    size_t unit = 0;
    for (; unit < 4 && bytes && bytes % KIB == 0; unit++)
        bytes /= KIB;
    fprintf(to, "%" PRIu64 "%.*s\n", bytes, unit > 0, &" KMGT"[unit]);
}

static void write_config(FILE *to, const struct init_plan *plan)
{
    const char *tls = plan->tls ? "" : ";";
    const char *runtime_dir = plan->runtime_dir ? plan->runtime_dir : "/run/strided";

    fprintf(
        to,
        "; Relative paths start at this file's folder. strided.conf(5) has every key.\n\n"
        "[server]\n; One or more of HOST:PORT, [::1]:PORT and unix:PATH.\n"
        "nbd = %s\n%siscsi = %s\n"
        "; For stridectl. Off loopback it needs TLS.\ncontrol = %s\nsecret-file = admin.secret\n"
        "; A folder in RAM that outlives the process. The default is /dev/shm/strided-UID.\n"
        "%sruntime-dir = \"%s\"\n\n",
        plan->nbd, plan->iscsi ? "" : ";", plan->iscsi ? plan->iscsi : "127.0.0.1:3260",
        plan->control, plan->runtime_dir ? "" : ";", runtime_dir);
    fprintf(to,
            "; A client needs a certificate from the authority in pki, or a key from keys.psk.\n"
            "%s[tls]\n%smode = require\n%scertificates = pki\n%sverify-peer = yes\n"
            "%spsk-file = pki/keys.psk\n\n",
            tls, tls, tls, tls, tls);
    fputs("; Every write lands here first. Two or more devices are mirrors.\n"
          "[journal]\ndevices = ssd.img\nsize = ",
          to);
    write_size(to, plan->journal_bytes);
    fputs("\n; The read cache: RAM, then a stride log in the space that the journal leaves.\n"
          "[cache default]\nram = ",
          to);
    write_size(to, plan->ram_bytes);
    fprintf(
        to,
        "devices = ssd.img\n\n; The disks that hold the volumes. `stridectl rank add` adds more."
        "\n[rank r0]\nraid = %s\ndevices =",
        raid_name(plan->level));
    for (unsigned i = 0; i < plan->disk_count; i++)
        fprintf(to, " disk%u.img", i);
    fputc('\n', to);
}

static int create_config(const struct init_plan *plan, const char *path, struct error *error)
{
    AUTO_FREE char *text = NULL;
    size_t length;
    FILE *page = open_memstream(&text, &length);
    if (page)
        write_config(page, plan);
    if (!page || fclose(page))
        return error_set(error, ENOMEM, "out of memory");
    return file_create(path, 0644, text, length, length, error);
}

static int create_first_volume(const struct init_plan *plan, const struct config *config,
                               struct error *error)
{
    struct storage *storage;
    struct error late_error;

    int result = storage_open(&config->storage, 0, &storage, error);
    if (result)
        return result;
    result = storage_create_volume(storage, plan->volume, plan->volume_bytes,
                                   (struct setting_list){0}, error);
    if (!result)
        result = storage_drain(storage, error);
    int closed = storage_close(storage, result ? &late_error : error);
    return result ? result : closed;
}

static int create_all(const struct init_plan *plan, const struct files *files, struct error *error)
{
    struct config *config = NULL;

    int result = create_config(plan, files->paths[CONFIG_FILE], error);
    if (!result)
        result = config_load(files->paths[CONFIG_FILE], &config, error);
    if (!result)
        result = prepare_runtime_dir(config->storage.runtime_dir, error);
    if (!result)
        result = secret_create(files->paths[SECRET_FILE], "", error);
    if (!result && plan->tls)
        result = pki_create(files->paths[PKI_FOLDER], plan->hosts, plan->host_count, error);
    for (size_t i = SSD_FILE; !result && i < files->count; i++)
        result = file_create(files->paths[i], 0600, NULL, 0,
                             i == SSD_FILE ? plan->ssd_bytes : plan->disk_bytes, error);
    if (!result)
        result = storage_format(&config->storage, false, error);
    if (!result)
        result = create_first_volume(plan, config, error);
    config_free(config);
    return result;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place)
{
    (void)status, (void)type, (void)place;
    if (remove(path))
        log_warning("cannot remove %s: %s", path, strerror(errno));
    return 0;
}

static int refuse_if_present(const struct files *files, struct error *error)
{
    struct stat status;
    for (size_t i = 0; i < files->count; i++)
        if (files->paths[i] && !lstat(files->paths[i], &status))
            return error_set(error, EEXIST, "%s exists already; %s", files->paths[i],
                             i == CONFIG_FILE ? "serve that pool, or choose another folder"
                                              : "choose an empty folder");
    return 0;
}

int init_make_pool(const struct init_plan *plan, struct error *error)
{
    const char *folder = plan->folder;
    struct files files = {
        .paths = {must_asprintf("%s/strided.conf", folder),
                  must_asprintf("%s/admin.secret", folder),
                  plan->tls ? must_asprintf("%s/pki", folder) : NULL,
                  must_asprintf("%s/ssd.img", folder)},
        .count = FIRST_DISK_FILE,
    };
    for (unsigned i = 0; i < plan->disk_count; i++)
        files.paths[files.count++] = must_asprintf("%s/disk%u.img", folder, i);
    bool had_folder = !access(folder, F_OK);

    int result = refuse_if_present(&files, error);
    if (!result)
        result = folder_create(folder, 0755, error);
    bool began = !result;
    if (began)
        result = create_all(plan, &files, error);
    if (began && result) {
        /* None of them was there before, so all are ours to remove. */
        for (size_t i = 0; i < files.count; i++)
            if (files.paths[i])
                nftw(files.paths[i], remove_entry, 4, FTW_DEPTH | FTW_PHYS);
        if (!had_folder)
            remove_entry(folder, NULL, 0, NULL);
    }
    for (size_t i = 0; i < files.count; i++)
        free(files.paths[i]);
    return result;
}
