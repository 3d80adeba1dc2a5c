/* Where an element lies in the pages of its TD or VCPU. */
#ifndef MODULE_MD_STORAGE_H
#define MODULE_MD_STORAGE_H

#include "module/md/element.h"

/* NULL for a field that is not in memory. */
void *md_locate(struct call *c, const struct md_element *e);

/* Other LPs may be using the element, so each of these is one atomic access of `size` bytes. */
uint64_t md_load(const void *storage, unsigned size);
void md_store(void *storage, unsigned size, uint64_t value);
bool md_replace(void *storage, unsigned size, uint64_t expected, uint64_t value);

#endif
