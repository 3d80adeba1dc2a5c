/* Fatal-error diagnostics: configuring them, and the module's last words. */
#include "module/fatal.h"

#include <string.h>
#include <tdxsim/abi/sys.h>

#include "cpu/x86_defs.h"
#include "module/hpa.h"

/* R8 of TDH.SYS.INIT */
#define CONFIG_RESERVED (BITS(53, 52) | BITS(5, 0))
#define CONFIG_INFO_HPA BITS(51, 6)
#define CONFIG_SIGNAL   BITS(55, 54)
#define CONFIG_VECTOR   BITS(63, 56)

#define FIRST_LEGAL_VECTOR 16

#define SIGNAL_SMI       UINT64_C(0x00200)
#define SIGNAL_NMI       UINT64_C(0x00402)
#define SIGNAL_OTHER_LPS UINT64_C(0xc4000) /* ICR: assert, to all excluding self. */

#define FATAL_ID_EXCEPTION 0

static uint64_t signal_icr(uint64_t config)
{
    switch (config & CONFIG_SIGNAL) {
    case TDXSIM_FATAL_INTERRUPT(0):
        return SIGNAL_OTHER_LPS | field_get(config, CONFIG_VECTOR);
    case TDXSIM_FATAL_NMI:
        return SIGNAL_OTHER_LPS | SIGNAL_NMI;
    case TDXSIM_FATAL_SMI:
        return SIGNAL_OTHER_LPS | SIGNAL_SMI;
    default:
        return 0;
    }
}

tdx_status fatal_configure(struct call *c)
{
    struct module_global *global = c->global;
    const uint64_t config = c->in.r8;

    global->fatal_info_enabled = false;
    global->fatal_icr = 0;
    if (c->version == 0)
        return TDX_SUCCESS;

    if (config & CONFIG_RESERVED)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8, "R8 sets the reserved bits {x}",
                      config & CONFIG_RESERVED);
    global->fatal_info_hpa = config & CONFIG_INFO_HPA;
    if (global->fatal_info_hpa != TDXSIM_FATAL_NO_INFO) {
        TRY(hpa_check_shared(c, global->fatal_info_hpa, LINE_BYTES, OPERAND_R8));
        global->fatal_info_enabled = true;
    }
    if ((config & CONFIG_SIGNAL) == TDXSIM_FATAL_INTERRUPT(0) &&
        field_get(config, CONFIG_VECTOR) < FIRST_LEGAL_VECTOR)
        return REFUSE(c, TDX_OPERAND_INVALID | OPERAND_R8,
                      "the fatal-error vector is {d}, and must be at least 16",
                      field_get(config, CONFIG_VECTOR));
    global->fatal_icr = signal_icr(config);
    return TDX_SUCCESS;
}

void fatal_arm(struct call *c)
{
    if (!c->global->fatal_info_enabled)
        return;
    c->local->fatal_info_armed = true;
    hw_fill(c->lp, c->global->fatal_info_hpa, LINE_BYTES, 0, 0);
}

/* The first LP to fail keeps the record. */
static void write_record(struct call *c, const struct tdxsim_fatal_info *info)
{
    /* If the record itself is poisoned, the exception handler must not come back to it. */
    c->local->fatal_info_armed = false;

    struct tdxsim_fatal_info *record = hw_map_rw(c->lp, c->global->fatal_info_hpa, sizeof(*record));
    _Atomic uint8_t *state = (_Atomic uint8_t *)&record->state;
    uint8_t empty = TDXSIM_FATAL_STATE_EMPTY;

    if (!atomic_compare_exchange_strong(state, &empty, TDXSIM_FATAL_STATE_WRITING))
        return;
    record->format = info->format;
    record->x2apic_id = (uint32_t)hw_rdmsr(c->lp, MSR_X2APIC(APIC_ID));
    record->error_id = info->error_id;
    if (info->format != TDXSIM_FATAL_FORMAT_BASIC)
        memcpy(&record->extended, &info->extended, sizeof(record->extended));
    atomic_store(state, TDXSIM_FATAL_STATE_MODULE);
    hw_clflush(c->lp, c->global->fatal_info_hpa, LINE_BYTES);
}

static void announce(struct call *c, unsigned id, enum tdxsim_fatal_format format,
                     const uint64_t detail[3])
{
    const struct tdxsim_fatal_info info = {
        .format = (uint8_t)format,
        .error_id = id,
        .extended.raw = {detail[0], detail[1], detail[2]},
    };

    if (c->local->fatal_info_armed)
        write_record(c, &info);
    if (c->global->fatal_icr)
        hw_try_wrmsr(c->lp, MSR_X2APIC(APIC_ICR), c->global->fatal_icr);
}

static _Noreturn void die(struct call *c, unsigned id, const char *reason,
                          enum tdxsim_fatal_format format, const uint64_t detail[3])
{
    hw_note(c->lp, reason, (const uint64_t[HW_NOTE_ARGS]){0});
    announce(c, id, format, detail);
    hw_shutdown(c->lp);
}

/* Intel's module stores the TDR's address where the layout has room for its page number. */
static uint64_t td_and_vm(uint64_t tdr_hpa, unsigned vm)
{
    return field_set(0, HPA_PAGE_MASK, tdr_hpa) | field_set(0, BITS(53, 52), vm);
}

static uint64_t gpa_and_level(uint64_t gpa, unsigned level)
{
    return field_set(gpa & HPA_PAGE_MASK, BITS(2, 0), level);
}

void module_fatal(struct call *c, unsigned id, const char *reason)
{
    die(c, id, reason, TDXSIM_FATAL_FORMAT_BASIC, (const uint64_t[3]){0});
}

void module_fatal_td(struct call *c, unsigned id, const char *reason, uint64_t tdr_hpa)
{
    die(c, id, reason, TDXSIM_FATAL_FORMAT_TD, (const uint64_t[3]){td_and_vm(tdr_hpa, 0)});
}

void module_fatal_sept(struct call *c, unsigned id, const char *reason, uint64_t tdr_hpa,
                       unsigned vm, unsigned level, uint64_t gpa, uint64_t entry)
{
    die(c, id, reason, TDXSIM_FATAL_FORMAT_SEPT_TD,
        (const uint64_t[3]){td_and_vm(tdr_hpa, vm), gpa_and_level(gpa, level), entry});
}

void module_fatal_eptp(struct call *c, unsigned id, const char *reason, uint64_t eptp,
                       unsigned level, uint64_t gpa, uint64_t entry)
{
    die(c, id, reason, TDXSIM_FATAL_FORMAT_SEPT_EPTP,
        (const uint64_t[3]){eptp, gpa_and_level(gpa, level), entry});
}

void module_fatal_page(struct call *c, unsigned id, const char *reason, uint64_t hpa,
                       unsigned level)
{
    die(c, id, reason, TDXSIM_FATAL_FORMAT_PAGE, (const uint64_t[3]){hpa, level});
}

void module_fatal_vm_exit(struct call *c, unsigned id, const char *reason, uint64_t tdr_hpa,
                          unsigned vm, uint32_t exit_reason, uint32_t detail)
{
    die(c, id, reason, TDXSIM_FATAL_FORMAT_VM_EXIT,
        (const uint64_t[3]){td_and_vm(tdr_hpa, vm), (uint64_t)detail << 32 | exit_reason});
}

void fatal_exception(struct lp *lp, unsigned vector)
{
    struct call c;

    call_begin(&c, lp);
    announce(&c, FATAL_ID_EXCEPTION, TDXSIM_FATAL_FORMAT_EXCEPTION, (const uint64_t[3]){vector});
}
