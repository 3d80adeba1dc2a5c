#include "sim/check/site.h"

#include <stdlib.h>
#include <string.h>

#define UNW_LOCAL_ONLY
#include <libunwind.h>

#include "sim/splitmix.h"

#define FIRST_BUCKETS 256U

static size_t bucket_of(const struct site *site, void *const *returns, size_t bucket_count)
{
    uint64_t hash = site->line ^ (uintptr_t)site->what ^ site->lp;

    for (unsigned i = 0; i < site->depth; i++)
        hash = splitmix_next(&hash) ^ (uintptr_t)returns[i];
    return splitmix_next(&hash) % bucket_count;
}

static void insert(struct site **buckets, size_t bucket_count, struct site *site)
{
    struct site **bucket = &buckets[bucket_of(site, site->returns, bucket_count)];

    site->next = *bucket;
    *bucket = site;
}

static bool grow(struct sites *sites)
{
    size_t count = sites->bucket_count ? sites->bucket_count * 4 : FIRST_BUCKETS;
    struct site **buckets = calloc(count, sizeof(*buckets));

    if (!buckets)
        return false;
    for (size_t i = 0; i < sites->bucket_count; i++) {
        for (struct site *site = sites->buckets[i], *next; site; site = next) {
            next = site->next;
            insert(buckets, count, site);
        }
    }
    free(sites->buckets);
    sites->buckets = buckets;
    sites->bucket_count = count;
    return true;
}

const struct site *site_here(struct sites *sites, const char *what, unsigned lp)
{
    void *returns[SITE_MAX_DEPTH];
    int depth = sites->trace ? 0 : unw_backtrace(returns, SITE_MAX_DEPTH);
    const struct site wanted = {NULL, what, sites->trace, sites->line, lp, depth > 0 ? depth : 0};
    size_t bytes = wanted.depth * sizeof(*returns);

    if (sites->count == sites->bucket_count && !grow(sites))
        return NULL;

    struct site *site = sites->buckets[bucket_of(&wanted, returns, sites->bucket_count)];
    for (; site; site = site->next) {
        if (site->what == what && site->lp == lp && site->line == wanted.line &&
            site->depth == wanted.depth && memcmp(site->returns, returns, bytes) == 0)
            return site;
    }

    site = malloc(sizeof(*site) + bytes);
    if (!site)
        return NULL;
    *site = wanted;
    memcpy(site->returns, returns, bytes);
    insert(sites->buckets, sites->bucket_count, site);
    sites->count++;
    return site;
}

void sites_free(struct sites *sites)
{
    for (size_t i = 0; i < sites->bucket_count; i++) {
        for (struct site *site = sites->buckets[i], *next; site; site = next) {
            next = site->next;
            free(site);
        }
    }
    free(sites->buckets);
}
