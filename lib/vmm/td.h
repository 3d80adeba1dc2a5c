/* The host's records of a TD. The vmm_td_ functions expect its turn to be held, unless they say
 * not. */
#ifndef VMM_TD_H
#define VMM_TD_H

#include "vmm/host.h"
#include "vmm/mirror.h"

#define MAX_L2_VMS 3U
#define NO_LP      UINT32_MAX

struct vmm_vcpu {
    uint64_t tdvpr;
    uint64_t descriptor;      /* Of posted interrupts. */
    _Atomic unsigned last_lp; /* Where the run loop last entered it, or NO_LP once flushed. */
    _Atomic bool running;     /* In the run loop's TDH.VP.ENTER. */
    _Atomic bool was_posted_to;
    struct tdxsim_regs answer; /* For the next entry. */
    uint8_t event_vector;      /* From SetupEventNotifyInterrupt, or 0. */
};

/* How far the TD has got in the module, and so what its teardown has left to do. */
enum td_stage {
    STAGE_NOT_CREATED,
    STAGE_KEYED,
    STAGE_FLUSHED,
    STAGE_KEY_FREED,
};

/* snapshot.c copies the members that describe the TD. */
struct tdxsim_td {
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *next;
    uint64_t tdr;
    unsigned keyid;
    unsigned l2_vms;
    uint64_t shared_bit;
    unsigned vcpu_count;
    struct vmm_vcpu *vcpus;

    /* A run loop counts itself before it looks at `paused`, so one of the two sees the other. */
    _Atomic unsigned run_loops;
    _Atomic bool paused;

    bool is_migtd;
    _Atomic uint64_t sessions; /* A bit for each migration that it serves. */
    struct turn mailbox_turn;

    unsigned holders; /* The snapshots that have the TD. */
    bool destroyed;   /* It is off the host's list, and lasts only for their sake. */
    bool emptied;     /* The TD is not on the platform. */
    bool wanted;      /* By the restore that is under way. */

    struct turn turn; /* Guards the rest. */
    struct tdxsim_migration *migration;
    unsigned streams;
    uint64_t raw_pages; /* Those of `given` that are the user's to give. */
    enum td_stage stage;
    uint64_t staging; /* A host page, for what the module copies in. */
    struct mirror private_ept;
    struct mirror shared_ept;
    struct extents given; /* To the module, or to the user to give. The TDR is not among them. */
    struct extents kept;  /* Shared memory and its tables, descriptors, the staging page. */
    uint64_t
        stamp; /* Renewed as the TD gains or loses pages, and so with any change to those four. */
};

static inline struct tdxsim *td_platform(const struct tdxsim_td *td)
{
    return td ? td->vmm->sim : NULL;
}

/* Returns from the calling function with the result of `call`, made in the TD's turn. */
#define RETURN_IN_TURN(td, call)                                                                   \
    do {                                                                                           \
        PASS(turn_take((td)->vmm->sim, &(td)->turn, "this TD"));                                   \
        enum tdxsim_result turn_result = (call);                                                   \
        turn_end(&(td)->turn);                                                                     \
        return turn_result;                                                                        \
    } while (0)

/* Memory from the pool; and the same, entered in `set`: `given` or `kept`. */
enum tdxsim_result vmm_td_alloc_at_home(struct tdxsim_td *td, uint64_t size, uint64_t *hpa);
enum tdxsim_result vmm_td_alloc(struct tdxsim_td *td, struct extents *set, uint64_t size,
                                uint64_t *hpa);
enum tdxsim_result vmm_td_release(struct tdxsim_td *td, struct extents *set, uint64_t hpa,
                                  uint64_t size);

/* Undoes a creation that failed, and leaves the message of that failure standing. No turn. */
enum tdxsim_result vmm_td_abandon(struct tdxsim_td **td, enum tdxsim_result result);

/* Leaves a handle that describes no TD. Needs no turn. */
void vmm_td_empty(struct tdxsim_td *td);

/* The same, and frees the handle unless a snapshot has it. */
void vmm_td_free(struct tdxsim_td *td);

/* Sets the EPTs up once the TD's parameters are known. */
enum tdxsim_result vmm_td_set_geometry(struct tdxsim_td *td, uint64_t eptp_controls,
                                       uint64_t config_flags, unsigned vcpus);

enum tdxsim_result vmm_td_load(struct tdxsim_td *td, const struct tdxsim_firmware *firmware,
                               enum tdxsim_measure_order order);

/* TDH.VP.CREATE and ADDCX. Then, once it has state, the shared EPT and posted interrupts. */
enum tdxsim_result vmm_vcpu_create(struct tdxsim_td *td, struct vmm_vcpu *vcpu);
enum tdxsim_result vmm_vcpu_connect(struct tdxsim_td *td, struct vmm_vcpu *vcpu, unsigned lp);

/* These need no turn. */
enum tdxsim_result vmm_vcpu_find(struct tdxsim_td *td, unsigned index, struct vmm_vcpu **vcpu);
enum tdxsim_result vmm_vcpu_flush(struct tdxsim_td *td, struct vmm_vcpu *vcpu);
/* Whether an interrupt is posted that the CPU has not yet taken from the descriptor. */
enum tdxsim_result vmm_vcpu_outstanding(struct tdxsim_td *td, struct vmm_vcpu *vcpu,
                                        bool *outstanding);
/* An LP that is not in a guest, for a run of calls that must share one. */
unsigned vmm_idle_lp(struct tdxsim_vmm *vmm);

/* Adds tables until the slot of `gpa` at `level` exists, and gives that slot. */
enum tdxsim_result vmm_td_private_slot(struct tdxsim_td *td, uint64_t gpa, unsigned level,
                                       struct slot **slot);
enum tdxsim_result vmm_td_map_private(struct tdxsim_td *td, uint64_t gpa, uint64_t end);
enum tdxsim_result vmm_td_unmap_private(struct tdxsim_td *td, uint64_t gpa, uint64_t end);
enum tdxsim_result vmm_td_split(struct tdxsim_td *td, uint64_t gpa);

/* Takes a private page from the TD; and the last step of that, once the module has let it go. */
enum tdxsim_result vmm_td_remove_page(struct tdxsim_td *td, struct slot *slot, uint64_t gpa,
                                      unsigned level);
enum tdxsim_result vmm_td_drop_page(struct tdxsim_td *td, struct slot *slot, unsigned level);

enum fault_cause {
    FAULT_OTHER,
    FAULT_BLOCKED_WRITE, /* The page is writable now. */
    FAULT_MISSING_PAGE,  /* It is asked for. */
};

/* Serves an EPT violation at a page's GPA, if the TD's migration caused it. */
enum tdxsim_result vmm_migration_fault(struct tdxsim_td *td, uint64_t gpa, enum fault_cause *cause);

/* Takes a range that is about to be unmapped out of the TD's migration, if it has one. */
enum tdxsim_result vmm_migration_withdraw(struct tdxsim_td *td, uint64_t gpa, uint64_t end);

/* Returns once no VCPU can still hold a translation from before the call. */
enum tdxsim_result vmm_td_shootdown(struct tdxsim_td *td);

enum tdxsim_result vmm_td_shared_table(struct tdxsim_td *td, struct slot *slot);
enum tdxsim_result vmm_td_map_shared(struct tdxsim_td *td, uint64_t gpa, uint64_t end);
enum tdxsim_result vmm_td_unmap_shared(struct tdxsim_td *td, uint64_t gpa, uint64_t end);
/* Makes the next access to a shared page that has no memory a #VE. */
enum tdxsim_result vmm_td_mark_mmio(struct tdxsim_td *td, uint64_t gpa);

/* Whether whole pages from `gpa` lie on one side of the shared bit. Needs no turn. */
bool vmm_td_range_fits(const struct tdxsim_td *td, uint64_t gpa, uint64_t size);
enum tdxsim_result vmm_td_check_range(struct tdxsim_td *td, uint64_t gpa, uint64_t size);

/* The address that backs a GPA of either kind, or 0. */
uint64_t vmm_td_lookup(struct tdxsim_td *td, uint64_t gpa);

#endif
