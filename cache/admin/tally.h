/*
 * The errors that nobody has acknowledged. The layers below count from zero at each start. The
 * tally adds up what their counters gain, and keeps the sums as properties of the pool:
 *
 *     errors/EVENT/SUBJECT    the sum, in decimal
 *
 * The subject is a rank's name, "journal", "pool", or a device's id in hexadecimal. So errors stay
 * with a disk whose path changes, and its successor starts with none.
 */
#pragma once

#include "cache/admin/conditions.h"

struct tally;

/* Loads the sums from the catalog. */
struct tally *tally_create(struct storage *storage);
void tally_destroy(struct tally *tally);

/*
 * Takes in a counter's present value. Calls must come in the order in which the values were read.
 * With `excused`, what it has gained since the last call is not counted.
 */
void tally_observe(struct tally *tally, enum condition_kind kind, const char *object,
                   uint64_t counter, bool excused);
/* Adds a condition for each sum. */
void tally_list(struct tally *tally, struct condition_list *list);

bool tally_has_unsaved(struct tally *tally);
/* These two may wait for room in the journal. They append to it, and do not make it durable. */
int tally_save(struct tally *tally, struct error *error);
/* As storage_acknowledge(). */
int tally_forget(struct tally *tally, const char *object, struct condition_list *ended,
                 struct error *error);
