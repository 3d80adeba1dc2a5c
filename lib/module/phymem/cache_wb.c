/* TDH.PHYMEM.CACHE.WB: writing back one package's caches, so that KeyIDs can be freed. */
#include "abi/leaves.h"
#include "cpu/x86_defs.h"
#include "module/keyid.h"
#include "module/seamcall.h"

enum command {
    COMMAND_START = 0,
    COMMAND_RESUME = 1,
};

/* One for each package. */
struct writeback {
    struct lock lock;
    uint64_t next_block;              /* 0 unless a write-back was interrupted. */
    uint64_t keyids[MAX_KEYIDS / 64]; /* Those that were waiting when it started. */
};

_Static_assert(sizeof(struct writeback) * MAX_PACKAGES <= PAGE_BYTES, "all fit one page");

static tdx_status start(struct call *c, struct writeback *writeback)
{
    bool any = false;

    writeback->next_block = 0;
    for (unsigned word = 0; word < COUNT_OF(writeback->keyids); word++)
        writeback->keyids[word] = 0;
    for (unsigned id = c->global->private_hkid_min;
         id <= c->global->private_hkid_max && id < MAX_KEYIDS; id++) {
        if (kot_entry(c, id)->state == KOT_FLUSHED) {
            writeback->keyids[id / 64] |= BIT(id % 64);
            any = true;
        }
    }
    if (!any)
        return REFUSE(c, TDX_NO_HKID_READY_TO_WBCACHE,
                      "no TD is between TDH.MNG.VPFLUSHDONE and TDH.MNG.KEY.FREEID");
    return TDX_SUCCESS;
}

static tdx_status write_back(struct call *c, struct writeback *writeback)
{
    const uint64_t blocks = c->global->cache_sub_blocks;

    for (;;) {
        hw_wrmsr(c->lp, MSR_WBNOINVDP, writeback->next_block++);
        if (writeback->next_block >= blocks)
            break;
        if (host_interrupt_pending(c))
            return REFUSE(c, TDX_INTERRUPTED_RESUMABLE,
                          "an interrupt came after {d} of {d} cache blocks; resume with RCX 1",
                          writeback->next_block, blocks);
    }
    writeback->next_block = 0;
    return TDX_SUCCESS;
}

tdx_status tdh_phymem_cache_wb(struct call *c)
{
    const unsigned package = c->local->package % MAX_PACKAGES;
    struct writeback *all = global_page(c, GLOBAL_PAGE_WRITEBACK, MAX_PACKAGES * sizeof(*all));
    struct writeback *writeback = &all[package];

    if (c->in.rcx > COMMAND_RESUME)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_RCX,
                      "RCX is {x}, and must be 0 to start or 1 to resume", c->in.rcx);
    TRY(lock_take(c, &writeback->lock, LOCK_EXCLUSIVE, OPERAND_WBCACHE));
    TRY(kot_lock(c, LOCK_SHARED));

    if (c->in.rcx == COMMAND_START)
        TRY(start(c, writeback));
    else if (writeback->next_block == 0)
        return REFUSE(c, TDX_WBCACHE_RESUME_ERROR,
                      "package {d} has no interrupted write-back to resume", package);
    TRY(write_back(c, writeback));

    for (unsigned word = 0; word < COUNT_OF(writeback->keyids); word++)
        for (uint64_t ids = writeback->keyids[word]; ids; ids &= ids - 1)
            kot_entry(c, word * 64 + (unsigned)__builtin_ctzll(ids))->dirty_packages &=
                (uint8_t)~BIT(package);
    return TDX_SUCCESS;
}
