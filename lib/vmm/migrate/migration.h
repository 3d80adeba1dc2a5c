/*
 * One side of a migration. It is a state machine: a step runs `act` if there is one, and otherwise
 * gives the next frame to `await`. The sides speak in turns, so the transport may block.
 *
 * Both run in the TD's turn, which also guards the marks on its mirror and the lists below.
 */
#ifndef VMM_MIGRATE_MIGRATION_H
#define VMM_MIGRATE_MIGRATION_H

#include <inttypes.h>

#include "vmm/migrate/link.h"
#include "vmm/migrate/protocol.h"

#define LIST_ENTRIES TDXSIM_MIG_LIST_ENTRIES
#define MAX_WANTED   16U

/* The marks of a private page's slot. At the source: */
#define PAGE_BLOCKED  0x01U /* Writes fault. */
#define PAGE_EXPORTED 0x02U /* The destination has a copy. */
#define PAGE_CLEAN    0x04U /* That copy is current. */
/* At the destination, where such a slot has no page: */
#define PAGE_MISSING   0x08U /* It is still at the source. */
#define PAGE_REQUESTED 0x10U
#define PAGE_DISCARDED 0x20U /* It was unmapped on its way. */

/* The host pages that the leaves work on, one after another. The buffers come last. */
enum area_page {
    AREA_MBMD,
    AREA_GPAS,
    AREA_MACS,
    AREA_ATTRIBUTES = AREA_MACS + 2,
    AREA_BUFFER_LIST,
    AREA_NEW_PAGES,
    AREA_BUFFERS,
    AREA_PAGES = AREA_BUFFERS + LIST_ENTRIES,
};

/* The entries of a GPA list, each with its slot. */
struct batch {
    unsigned count;
    uint64_t entries[LIST_ENTRIES];
    struct slot *slots[LIST_ENTRIES];
};

/* Picks the slots whose marks in `mask` are `marks`, for the operation `op`. */
struct selection {
    uint8_t mask, marks;
    enum tdxsim_gpa_op op;
};

struct tdxsim_migration;
typedef enum tdxsim_result migration_act(struct tdxsim_migration *m);
typedef enum tdxsim_result migration_await(struct tdxsim_migration *m, const struct frame *frame);

/* What the two sides do differently outside their state machines. None is called in the turn. */
struct migration_side {
    bool imports;
    /* Why it is too late for this side to abort on its own, or NULL. */
    const char *(*too_late)(const struct tdxsim_migration *m);
    /* Leaves the TD at the source. */
    migration_act *undo;
    enum tdxsim_result (*reconnect)(struct tdxsim_migration *m,
                                    const struct tdxsim_transport *transport);
};

struct tdxsim_migration {
    struct tdxsim_vmm *vmm;
    struct tdxsim_migration *next;
    const struct migration_side *side;
    struct tdxsim_migration_config config;
    struct turn turn; /* Held through each public call. */

    migration_act *act;
    migration_await *await;
    struct tdxsim_progress progress;
    _Atomic uint64_t faults, bundles; /* Threads that run VCPUs add to these. */
    struct tdxsim_error cause;        /* Once it is aborted or stranded. */
    struct link link;
    struct migtd_session keys;

    struct tdxsim_td *td;
    bool opened;      /* The module has a session. */
    bool blacked_out; /* The source has paused the TD. */
    bool released;    /* The source has made the start token, or the destination has committed. */
    struct tdxsim_mbmd abort_token;

    uint64_t area;
    struct batch batch;
    uint64_t cursor;                 /* The GPA, or the VCPU, at which the act goes on. */
    unsigned stream;                 /* For the next memory bundle. */
    unsigned stalls;                 /* Lists in a row in which a guest held an entry's lock. */
    uint64_t missing, first_missing; /* A count of pages, and a GPA below which there are none. */
    uint64_t wanted[MAX_WANTED];     /* Missing pages that VCPUs wait for. */
    unsigned wanted_count;
};

#define MIGRATION_FAIL(m, code, ...) sim_fail((m)->vmm->sim, code, __VA_ARGS__)

/* Sets what a step does next. */
static inline enum tdxsim_result then_act(struct tdxsim_migration *m, migration_act *act)
{
    m->act = act;
    m->await = NULL;
    m->cursor = 0;
    return TDXSIM_OK;
}

static inline enum tdxsim_result then_await(struct tdxsim_migration *m, migration_await *await)
{
    then_act(m, NULL);
    m->await = await;
    return TDXSIM_OK;
}

static inline uint64_t area_hpa(const struct tdxsim_migration *m, unsigned page)
{
    return m->area + page * PAGE_BYTES;
}

static inline uint64_t mbmd_operand(const struct tdxsim_migration *m)
{
    return TDXSIM_MBMD_BUFFER(area_hpa(m, AREA_MBMD), TDXSIM_MBMD_ALIGN);
}

static inline bool entry_has_page(uint64_t entry)
{
    return (TDXSIM_GPA_ENTRY_OP(entry) & TDXSIM_GPA_OP_MIGRATE) &&
           !(entry & TDXSIM_GPA_ENTRY_PENDING);
}

/* ---- session.c ---- */

/* Makes a side whose state machine is yet to be set. `td` is NULL for the destination. */
enum tdxsim_result migration_create(struct tdxsim_vmm *vmm, struct tdxsim_td *td,
                                    const struct migration_side *side,
                                    const struct tdxsim_migration_config *config,
                                    struct tdxsim_migration **migration);

enum tdxsim_result migration_dismantle(struct tdxsim_migration *m);

/* Runs `act` in the TD's turn, if there is a TD. */
enum tdxsim_result migration_in_turn(struct tdxsim_migration *m, migration_act *act);

/* ---- step.c ---- */

/* Ends the migration for `cause`, which is the thread's last error. Not in the turn. */
void migration_give_up(struct tdxsim_migration *m, enum tdxsim_result cause);

/* Queues FRAME_FAILED with the cause, and the abort token if there is one. */
enum tdxsim_result migration_tell_failure(struct tdxsim_migration *m);

/* Refuses a frame unless it has this type, and this size or for a list a multiple of it. */
enum tdxsim_result migration_expect(struct tdxsim_migration *m, const struct frame *frame,
                                    enum frame_type type, size_t size);
enum tdxsim_result migration_expect_list(struct tdxsim_migration *m, const struct frame *frame,
                                         enum frame_type type, size_t size);
enum tdxsim_result migration_unexpected(struct tdxsim_migration *m, const struct frame *frame);

/* ---- leaves.c ---- */

/* Makes a call, and resumes it until it ends. The status in RAX may count entries that failed. */
enum tdxsim_result migration_call(struct tdxsim_migration *m, unsigned lp,
                                  struct tdxsim_regs *regs);

/* Calls a leaf on `m->batch`, whose entries come back with their statuses. */
enum tdxsim_result migration_call_list(struct tdxsim_migration *m, struct tdxsim_regs *regs);

/* The operands of TDH.EXPORT.MEM or TDH.IMPORT.MEM. */
struct tdxsim_regs migration_memory_operands(const struct tdxsim_migration *m, uint64_t leaf,
                                             unsigned stream);

/* Lists the first `count` buffers in AREA_BUFFER_LIST. */
enum tdxsim_result migration_list_buffers(struct tdxsim_migration *m, unsigned count);

/* Reports, as TDXSIM_E_CALL, an entry whose status the caller cannot go on from. */
enum tdxsim_result migration_entry_failed(struct tdxsim_migration *m, uint64_t leaf,
                                          uint64_t entry);

/* Creates streams until the TD has `*count` that lead forward, and sets that to how many it has. */
enum tdxsim_result migration_add_streams(struct tdxsim_migration *m, uint32_t *count);

/* Keeps run loops from entering the TD, and waits for those under way. It lets go of the turn. */
enum tdxsim_result migration_stop_vcpus(struct tdxsim_migration *m);

/* ---- marks.c ---- */

/* Adds pages to `m->batch` until it has `limit`, and moves `*gpa` past them. */
void migration_gather(struct tdxsim_migration *m, struct selection selection, uint64_t *gpa,
                      uint64_t end, unsigned limit);

/* Private pages, in units of 4 KiB. */
uint64_t migration_count(struct tdxsim_migration *m, struct selection selection);

/* The 4 KiB slot of a private GPA, or NULL. */
struct slot *migration_slot(struct tdxsim_td *td, uint64_t gpa);

/* ---- export.c ---- */

enum tdxsim_result export_state(struct tdxsim_migration *m, uint64_t leaf, uint64_t operand,
                                unsigned lp);
enum tdxsim_result export_token(struct tdxsim_migration *m, bool start);
enum tdxsim_result export_split_all(struct tdxsim_migration *m);
enum tdxsim_result export_block_dirty(struct tdxsim_migration *m);
enum tdxsim_result export_unblock(struct tdxsim_td *td, struct slot *slot, uint64_t gpa);
enum tdxsim_result export_restore(struct tdxsim_migration *m);

/* Exports `m->batch`. If guests held some entries, `*again` goes back to the first of them. */
enum tdxsim_result export_batch(struct tdxsim_migration *m, uint64_t *again);

/* Takes back the exported pages of a range whose marks in `mask` are just PAGE_EXPORTED. */
enum tdxsim_result export_cancel(struct tdxsim_migration *m, uint8_t mask, uint64_t gpa,
                                 uint64_t end);

/* ---- import.c ---- */

enum tdxsim_result import_bundle(struct tdxsim_migration *m, const struct frame *frame,
                                 struct tdxsim_mbmd *mbmd);

#endif
