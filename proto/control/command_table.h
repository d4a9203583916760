/*
 * Every command of the control port. The includer defines what a row turns into:
 *
 *     COMMAND(handler, name, kind, fewest arguments, most arguments, syntax, help)
 *
 * The help's first line is its summary.
 */

COMMAND(auth, "auth", SESSION, 1, 1, "SECRET",
        "Log in. This must be the first request.\n"
        "stridectl does it by itself.")
COMMAND(quit, "quit", SESSION, 0, 0, "", "Close the connection.")
COMMAND(cd, "cd", SESSION, 1, 1, "FOLDER",
        "Look for relative device paths in FOLDER first.\n"
        "What is not there is looked for in the config file's folder. On the server's own machine\n"
        "stridectl sends its working folder by itself.")
COMMAND(help, "help", LOOKS, 0, 2, "[COMMAND]", "List the commands, or explain one.")
COMMAND(preview, "preview", LOOKS, 1, MANY, "COMMAND...",
        "Say what a command would destroy or weaken, and do not run it.\n"
        "It does not say whether the command would succeed.")

COMMAND(status, "status", LOOKS, 0, 0, "", "Show the health of the pool in a few lines.")
COMMAND(health, "health", LOOKS, 0, 0, "",
        "Give one line for a monitoring system.\n"
        "stridectl exits with 0 (ok), 1 (warning), 2 (critical, or no answer) or 3 (unknown).")
COMMAND(
    acknowledge, "acknowledge", CHANGES, 0, 1, "[OBJECT]",
    "Take the errors counted so far out of `health`.\n"
    "OBJECT is a device, a rank or `journal`; without it, all are meant. New errors show again.")
COMMAND(stats, "stats", LOOKS, 0, 1, "[PREFIX]",
        "List every figure, or those whose name begins with PREFIX.\n"
        "Names read KIND.OBJECT.FIGURE, as in volume.vol.read_bytes.")
COMMAND(metrics, "metrics", LOOKS, 0, 0, "", "List every figure in the Prometheus text format.")
COMMAND(drain, "drain", BLOCKS, 0, 0, "",
        "Return once all that was written before is durable on the ranks.")
COMMAND(wait, "wait", LOOKS, 0, 0, "",
        "Return once no rebuild, resync or scrub is running.\n"
        "On a terminal stridectl draws the progress.")
COMMAND(pool_damage, "pool damage", BLOCKS, 0, 1, "[NAME]",
        "List the damaged ranges of all volumes and snapshots, or of one.\n"
        "A lost range gives I/O errors. A disputed one can be read, but may be wrong. Offsets and\n"
        "lengths are bytes. What is lost is first read again.")

COMMAND(volume_list, "volume list", LOOKS, 0, 0, "",
        "List the volumes and snapshots.\n"
        "USED is what each takes on the ranks, and EXCLUSIVE what deleting it would free.")
COMMAND(volume_show, "volume show", LOOKS, 1, 1, "NAME", "Show a volume's space and settings.")
COMMAND(volume_create, "volume create", CHANGES, 2, MANY, "NAME SIZE [KEY=VALUE...]",
        "Create a thin volume.\n"
        "Names hold letters, digits, '.', '_' and '-'. SIZE is bytes, or has a unit as in 20G.")
COMMAND(volume_set, "volume set", CHANGES, 2, MANY, "NAME KEY=VALUE...",
        "Change a volume's settings.\n"
        "All of them change or none does. An empty value restores the default.")
COMMAND(volume_resize, "volume resize", CHANGES, 2, 2, "NAME [+]SIZE",
        "Grow or shrink a volume.\n"
        "Shrinking discards the data beyond the new end, and needs the volume closed.")
COMMAND(volume_rename, "volume rename", CHANGES, 2, 2, "NAME NEW",
        "Rename a volume that no client has open.")
COMMAND(volume_delete, "volume delete", CHANGES, 1, 1, "NAME[@SNAPSHOT]",
        "Delete a volume or snapshot that no client has open.\n"
        "A volume's snapshots and clones outlive it.")
COMMAND(volume_snapshot, "volume snapshot", CHANGES, 1, MANY, "NAME... SNAPSHOT",
        "Take a snapshot of each volume, all at one instant.\n"
        "Each is exported read-only as NAME@SNAPSHOT.")
COMMAND(volume_clone, "volume clone", CHANGES, 2, MANY, "NAME@SNAPSHOT NEW [KEY=VALUE...]",
        "Make a writable volume that shares a snapshot's data.")
COMMAND(volume_rollback, "volume rollback", CHANGES, 1, 1, "NAME@SNAPSHOT",
        "Return a closed volume to a snapshot.\n"
        "What was written to it since is discarded.")
COMMAND(volume_warm, "volume warm", BLOCKS, 1, 3, "NAME [OFFSET [LENGTH]]",
        "Read a volume, or a range of it, into its cache.")
COMMAND(volume_reservations, "volume reservations", LOOKS, 1, 1, "NAME",
        "Show what iSCSI initiators have reserved and registered.")
COMMAND(volume_unreserve, "volume unreserve", CHANGES, 1, 1, "NAME",
        "Remove a volume's SCSI reservations and registrations.\n"
        "Hosts that a cluster has fenced off can then write again.")

COMMAND(cache_list, "cache list", LOOKS, 0, 0, "", "List the cache instances.")
COMMAND(cache_show, "cache show", LOOKS, 1, 1, "NAME",
        "Show a cache instance's use, settings and SSDs.")
COMMAND(cache_create, "cache create", CHANGES, 1, MANY, "NAME [KEY=VALUE...] [force]",
        "Create a cache instance.\n"
        "devices=A,B and raid=LEVEL give it a stride log. `force` takes a device that holds a\n"
        "file system or a partition table.")
COMMAND(cache_set, "cache set", CHANGES, 2, MANY, "NAME KEY=VALUE... [force]",
        "Change a cache instance while it serves.\n"
        "devices=A,B and raid=LEVEL change its stride log, which then starts empty. devices=\n"
        "removes the log. `force` takes a device that holds a file system or a partition table.")
COMMAND(cache_delete, "cache delete", CHANGES, 1, 1, "NAME",
        "Delete a cache instance that no volume uses.")
COMMAND(cache_drop, "cache drop", CHANGES, 1, 1, "NAME",
        "Forget an instance's clean data, in RAM and on SSD.\n"
        "Its adaptation starts afresh.")

COMMAND(journal_show, "journal show", LOOKS, 0, 0, "",
        "Show the journal's fill, settings and mirrors.")
COMMAND(journal_set, "journal set", CHANGES, 1, MANY, "KEY=VALUE...",
        "Change the journal's settings.")
COMMAND(journal_replace, "journal replace", CHANGES, 2, 3, "OLD NEW [force]",
        "Replace one of the journal's devices.\n"
        "Returns once the new one is whole.")
COMMAND(journal_add, "journal add", CHANGES, 1, 2, "DEVICE [force]",
        "Add a mirror to the journal.\n"
        "Returns once it is whole.")

COMMAND(rank_list, "rank list", LOOKS, 0, 0, "", "List the ranks.")
COMMAND(rank_show, "rank show", LOOKS, 1, 1, "RANK", "Show a rank and its members.")
COMMAND(rank_add, "rank add", CHANGES, 2, MANY, "RANK LEVEL DEVICE... [speed=hdd|ssd] [force]",
        "Grow the pool by a new rank.\n"
        "LEVEL is jbod, raid0, raid1, raid10, raid5 or raid6. The config file's form works too:\n"
        "raid=LEVEL devices=A,B,C. `force` takes devices that hold a file system or a partition\n"
        "table.")
COMMAND(rank_replace, "rank replace", CHANGES, 3, 4, "RANK OLD NEW [force]",
        "Replace a member, and rebuild it in the background.\n"
        "`force` takes a device that holds a file system or a partition table.")
COMMAND(rank_scrub, "rank scrub", CHANGES, 1, 1, "RANK",
        "Verify and repair a rank's redundancy in the background.")
COMMAND(rank_resume, "rank resume", CHANGES, 1, MANY, "RANK [DEVICE...]",
        "Take back the members that have returned.\n"
        "Name those that have come back under another path.")

COMMAND(spare_list, "spare list", LOOKS, 0, 0, "", "List the hot spares.")
COMMAND(spare_add, "spare add", CHANGES, 1, 2, "DEVICE [force]",
        "Add a hot spare, which takes the place of the next member that fails.")
COMMAND(spare_remove, "spare remove", CHANGES, 1, 1, "DEVICE", "Release a hot spare.")

COMMAND(client_list, "client list", LOOKS, 0, 1, "[all]",
        "List the NBD and iSCSI connections.\n"
        "`all` adds those of the control port.")
COMMAND(client_drop, "client drop", CHANGES, 1, 1, "ID", "Close a client's connection.")
