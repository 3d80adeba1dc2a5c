/* A ring of nodes with the interface of the kernel's lists. */
#ifndef LINUX_STUBS_LIST_H
#define LINUX_STUBS_LIST_H

struct list_head {
    struct list_head *after, *before;
};

static inline void ring_join(struct list_head *first, struct list_head *second)
{
    first->after = second;
    second->before = first;
}

#define LIST_HEAD(ring)           struct list_head ring = {&(ring), &(ring)}
#define INIT_LIST_HEAD(ring)      ring_join(ring, ring)
#define list_empty(ring)          ((ring)->after == (ring))
#define list_add_tail(node, ring) (ring_join((ring)->before, node), ring_join(node, ring))
#define list_del(node)            ring_join((node)->before, (node)->after)

#define list_first_entry(ring, type, link) ((type *)((char *)(ring)->after - offsetof(type, link)))

#define list_for_each_entry(item, ring, link)                                                      \
    for (struct list_head *at = (ring);                                                            \
         at->after != (ring) && ((item) = list_first_entry(at, __typeof__(*(item)), link));        \
         at = at->after)

#endif
