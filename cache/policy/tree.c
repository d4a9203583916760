#include "cache/policy/tree.h"

static bool outranks(const struct tree_node *node, const struct tree_node *other)
{
    return hash_u64(node->key) > hash_u64(other->key);
}

static struct tree_node **link_toward(struct tree_node *node, uint64_t key)
{
    return key < node->key ? &node->lower : &node->higher;
}

void tree_insert(struct tree *tree, struct tree_node *node)
{
    struct tree_node **link = &tree->root;
    while (*link && outranks(*link, node))
        link = link_toward(*link, node->key);

    /* What hung here is split around the new key. */
    struct tree_node *rest = *link, **lower = &node->lower, **higher = &node->higher;
    *link = node;
    while (rest) {
        if (rest->key < node->key) {
            *lower = rest;
            lower = &rest->higher;
            rest = *lower;
        } else {
            *higher = rest;
            higher = &rest->lower;
            rest = *higher;
        }
    }
    *lower = *higher = NULL;
}

void tree_remove(struct tree *tree, struct tree_node *node)
{
    struct tree_node **link = &tree->root;
    while (*link != node)
        link = link_toward(*link, node->key);

    struct tree_node *lower = node->lower, *higher = node->higher;
    while (lower && higher) {
        if (outranks(lower, higher)) {
            *link = lower;
            link = &lower->higher;
            lower = *link;
        } else {
            *link = higher;
            link = &higher->lower;
            higher = *link;
        }
    }
    *link = lower ? lower : higher;
}

struct tree_node *tree_at_or_after(const struct tree *tree, uint64_t key)
{
    struct tree_node *best = NULL;
    for (struct tree_node *node = tree->root; node; node = *link_toward(node, key)) {
        if (node->key == key)
            return node;
        if (node->key > key)
            best = node;
    }
    return best;
}
