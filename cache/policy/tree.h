/* An intrusive search tree with 64-bit keys: a treap whose priorities are hashes of the keys. */
#pragma once

#include "base/util.h"

struct tree_node {
    struct tree_node *lower, *higher;
    uint64_t key;
};

/* All zeros is an empty one. */
struct tree {
    struct tree_node *root;
};

/* The node's key must be set, and not be present. */
void tree_insert(struct tree *tree, struct tree_node *node);
void tree_remove(struct tree *tree, struct tree_node *node);
/* The node with the least key that is `key` or more, or NULL. */
struct tree_node *tree_at_or_after(const struct tree *tree, uint64_t key);
