/* The marks that an export leaves on a page of the source. */
#ifndef MODULE_MIG_WRITE_BLOCK_H
#define MODULE_MIG_WRITE_BLOCK_H

#include "module/mem/sept.h"

/* Each takes a locked 4 KiB leaf, changes its L2 aliases too, and has a `fatal_id` for a lost one.
 */

/* Withholds writes, if they are not withheld already, and adds the state bits in `marks`. */
void page_block_writes(struct call *c, const struct td *td, struct sept_entry *entry,
                       uint64_t marks, unsigned fatal_id);

/* Makes the page MAPPED or PENDING again, as if it had never been exported. */
void page_unexport(struct call *c, const struct td *td, struct sept_entry *entry,
                   unsigned fatal_id);

#endif
