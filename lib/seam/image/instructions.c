/* SEAMRET, SEAMOPS and lock hints, for an interpreted module. */
#include "seam/image/instructions.h"

#include "cpu/x86/paging.h"
#include "seam/seam.h"
#include "seam/seamops.h"

#define REPORT_ALIGNMENT 1024
#define INPUT_ALIGNMENT  64
#define REPORT_MAC_BYTES 256
#define REPORT_COST      1000 /* Against the limit of instructions. */

static void seamret(struct x86 *x)
{
    x86_publish_registers(x);

    enum tdxsim_result result = seam_seamret(x->lp);

    if (result == TDXSIM_OK)
        x86_stop(x, X86_LEFT);
    x86_conclude_vmx(x, result);
}

static void read_aligned(struct x86 *x, enum x86_register pointer, uint64_t alignment, void *to,
                         size_t size)
{
    x86_require_alignment(x, x->gpr[pointer], alignment);
    x86_read(x, x->gpr[pointer], to, size);
}

static uint64_t get_reference(struct x86 *x)
{
    struct hw_seamdb_ref ref = {0};
    uint64_t size = 0;
    uint64_t status = seamops_getref(x->lp->machine->seam, &ref, &size);

    x->gpr[X86_R10] = ref.index;
    memcpy(&x->gpr[X86_R11], ref.nonce, sizeof(ref.nonce));
    x->gpr[X86_R15] = size;
    return status;
}

static uint64_t make_report(struct x86 *x, bool from_seamdb)
{
    struct hw_seamdb_ref ref = {.index = x->gpr[X86_R10]};
    uint8_t report[SEAMOPS_REPORT_BYTES], data[64], hash[48];

    x86_charge(x, REPORT_COST);
    x86_require_alignment(x, x->gpr[X86_RCX], REPORT_ALIGNMENT);
    read_aligned(x, X86_R8, INPUT_ALIGNMENT, data, sizeof(data));
    read_aligned(x, X86_R9, INPUT_ALIGNMENT, hash, sizeof(hash));
    memcpy(ref.nonce, &x->gpr[X86_R11], sizeof(ref.nonce));

    uint64_t status = seamops_report(x->lp->machine->seam, report, x->gpr[X86_RDX], data, hash,
                                     from_seamdb ? &ref : NULL);

    if (status == 0)
        x86_write(x, x->gpr[X86_RCX], report, sizeof(report));
    return status;
}

static uint64_t verify_report(struct x86 *x)
{
    uint8_t report_mac[REPORT_MAC_BYTES];

    x86_charge(x, REPORT_COST);
    read_aligned(x, X86_RBX, sizeof(report_mac), report_mac, sizeof(report_mac));
    return seamops_verify(x->lp->machine->seam, report_mac);
}

static void seamops(struct x86 *x)
{
    switch (x->gpr[X86_RAX]) {
    case SEAMOPS_CAPABILITIES:
        x->gpr[X86_RAX] = SEAMOPS_SUPPORTED;
        break;
    case SEAMOPS_SEAMREPORT:
    case SEAMOPS_SEAMDB_REPORT:
        x86_conclude_with_status(x, make_report(x, x->gpr[X86_RAX] == SEAMOPS_SEAMDB_REPORT));
        break;
    case SEAMOPS_SEAMDB_GETREF:
        x86_conclude_with_status(x, get_reference(x));
        break;
    case SEAMOPS_SEAMVERIFYREPORT:
        x86_conclude_with_status(x, verify_report(x));
        break;
    default:
        x86_fault(x, VECTOR_GP, 0); /* The other leaves are for P-SEAMLDR alone. */
    }
}

/* Machine code does not say which words are locks, so each is a try at one that nobody holds. */
static void locked(struct x86 *x)
{
    uint64_t word = 0;

    hw_lock_hint(x->lp, HW_LOCK_TRY, &(struct hw_lock){.word = &word, .size = sizeof(word)});
}

const struct x86_hooks image_hooks = {seamret, seamops, locked};
