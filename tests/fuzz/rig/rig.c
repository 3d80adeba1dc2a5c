#include "fuzz/rig/rig.h"

#include <signal.h>
#include <string.h>

#include <tdxsim/race.h>
#include <tdxsim/trace.h>

#include "cpu/vmx_defs.h"
#include "fuzz/invariants/invariants.h"
#include "sim/hold.h"
#include "sim/platform.h"

#define HOST_VECTOR 0xecU
#define MAX_KICKS   64U
#define MAX_EVENTS  256U

__attribute__((weak)) void __sanitizer_set_death_callback(void (*callback)(void));

/* The call that is under way on a platform that is being recorded. */
static struct {
    struct tdxsim *sim;
    const struct action *action;
    struct tdxsim_regs in;
} unfinished;

/* The recorder writes a step once it is over, but a trace must end with the one that crashed. */
static void record_unfinished(void)
{
    const struct action *action = unfinished.action;
    struct watcher *recorder = action ? unfinished.sim->watchers[WATCHER_RECORDER] : NULL;

    unfinished.action = NULL;
    if (recorder)
        recorder->after(recorder, action, &unfinished.in, TDXSIM_SHUTDOWN);
}

static void on_crash(int number)
{
    record_unfinished();
    raise(number);
}

static void record_crashes(void)
{
    const struct sigaction once = {.sa_handler = on_crash, .sa_flags = SA_RESETHAND};
    const int crashes[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL};

    sigaction(SIGABRT, &once, NULL); /* This also ends an input that hangs. */
    if (__sanitizer_set_death_callback) {
        __sanitizer_set_death_callback(record_unfinished);
        return;
    }
    for (unsigned i = 0; i < COUNT_OF(crashes); i++)
        sigaction(crashes[i], &once, NULL);
}

void rig_create(struct rig *rig, uint32_t extensions, bool contended)
{
    const struct tdxsim_config config =
        TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE, .extensions = extensions);
    struct tdxsim_error error;

    *rig = (struct rig){.contended = contended, .held.lp = NO_LP};
    REQUIRE(tdxsim_create(&config, &rig->sim, &error) == TDXSIM_OK, "%s", error.message);
    sim_start_watching(rig->sim, contended);
    if (tdxsim_trace_path(rig->sim))
        record_crashes();
}

bool list_add(struct list *list, uint64_t item)
{
    for (unsigned i = 0; i < list->count; i++) {
        if (list->items[i] == item)
            return true;
    }
    if (list->count == LIST_ROOM)
        return false;
    list->items[list->count++] = item;
    return true;
}

static void learn(struct book *book, const struct tdxsim_regs *in, const struct tdxsim_regs *out)
{
    switch (in->rax & ~WITH_VERSION(0, UINT8_MAX)) {
    case TDXSIM_TDH_SYS_CONFIG:
        book->reloaded = true;
        break;
    case TDXSIM_TDH_MNG_CREATE:
        list_add(&book->tdrs, in->rcx);
        break;
    case TDXSIM_TDH_VP_CREATE:
        list_add(&book->tdvprs, in->rcx);
        break;
    case TDXSIM_TDH_SERVTD_BIND:
        book->bindings[book->binding_count++ % COUNT_OF(book->bindings)] =
            (struct binding){out->rcx, {out->r10, out->r11, out->r12, out->r13}};
        break;
    case TDXSIM_TDH_MEM_PAGE_RELOCATE:
    case TDXSIM_TDH_MEM_PAGE_REMOVE:
    case TDXSIM_TDH_MEM_SEPT_REMOVE:
        book->last_freed = out->rcx & EPT_ADDRESS;
        break;
    case TDXSIM_TDH_PHYMEM_PAGE_RECLAIM:
        book->last_freed = in->rcx;
        break;
    case TDXSIM_TDH_EXPORT_STATE_IMMUTABLE:
    case TDXSIM_TDH_EXPORT_STATE_TD:
    case TDXSIM_TDH_EXPORT_STATE_VP:
        book->state_pages = out->rdx;
        break;
    default:
        break;
    }
}

static void observe(struct rig *rig, const struct deed *deed, const struct tdxsim_regs *out,
                    enum tdxsim_result result)
{
    REQUIRE(result >= 0 || (result == TDXSIM_E_ARGUMENT && deed->insn),
            "the library refused a call: %s", tdxsim_last_error(rig->sim));
    if (result == TDXSIM_SHUTDOWN)
        check_shutdown(rig, deed);
    if (result == TDXSIM_OK && !deed->insn && out->rax == TDXSIM_TDX_SUCCESS)
        learn(&rig->book, &deed->regs, out);
    if (!deed->insn && deed->regs.rax == TDXSIM_TDH_IMPORT_STATE_IMMUTABLE)
        rig->book.stillborn |= result == TDXSIM_OK && (out->rax & TDXSIM_STATUS_FATAL);
    if (result == TDXSIM_EXITED || (result == TDXSIM_OK && !deed->insn))
        check_host_registers(rig, deed->lp, out);
}

void rig_resume(struct rig *rig)
{
    const struct deed held = rig->held;
    struct tdxsim_regs out;

    if (held.lp == NO_LP)
        return;
    rig->held.lp = NO_LP;
    observe(rig, &held, &out, tdxsim_resume(rig->sim, held.lp, &out));
}

/* A call that ends before it has won so many locks is like any other. */
static enum tdxsim_result perform(struct rig *rig, const struct deed *deed, struct action *action)
{
    bool held;

    if (!deed->hold || rig->held.lp != NO_LP)
        return sim_perform(rig->sim, action);

    action->conditions = NULL;
    enum tdxsim_result result =
        hold_start(rig->sim, action, (struct hold_point){.nth = deed->hold}, &held);
    if (!held)
        return result;
    rig->held = *deed;
    if (deed->insn) {
        rig->held_insn = *deed->insn;
        rig->held.insn = &rig->held_insn;
    }
    return TDXSIM_RETRY;
}

enum tdxsim_result rig_do(struct rig *rig, struct deed *deed)
{
    struct tdxsim_regs out = deed->regs;
    struct action action = {
        .op = deed->insn ? ACTION_STEP : ACTION_SEAMCALL,
        .lp = deed->lp,
        .regs = &out,
        .insn = deed->insn,
        .conditions = &deed->conditions,
    };

    rig->calls_left -= rig->calls_left > 0;
    rig->book.imported |= !deed->insn && deed->regs.rax == TDXSIM_TDH_IMPORT_MEM;
    rig->book.relocated |= !deed->insn && deed->regs.rax == TDXSIM_TDH_MEM_PAGE_RELOCATE;

    const unsigned held_before = rig->held.lp;
    unfinished.sim = rig->sim;
    unfinished.action = &action;
    unfinished.in = deed->regs;
    enum tdxsim_result result = perform(rig, deed, &action);
    unfinished.action = NULL;
    if (rig->held.lp != held_before)
        return result;

    observe(rig, deed, &out, result);
    deed->regs = out;
    return result;
}

bool rig_in_guest(const struct rig *rig, unsigned lp)
{
    return sim_lp_in_guest(&rig->sim->lps[lp]);
}

bool rig_is_shut_down(const struct rig *rig)
{
    return seam_is_shut_down(rig->sim->seam);
}

void rig_kick(struct rig *rig, unsigned lp)
{
    const struct tdxsim_insn interrupt =
        TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit.reason = EXIT_EXTERNAL_INTERRUPT,
                    .exit.intr_info = INTR_VALID | HOST_VECTOR, .exit.retired = 1000);

    if (rig->held.lp == lp)
        rig_resume(rig);
    /* The defence against single-stepping swallows a few. */
    for (unsigned kicks = 0; rig_in_guest(rig, lp) && !rig_is_shut_down(rig); kicks++) {
        struct deed deed = {.lp = lp, .insn = &interrupt};

        REQUIRE(kicks < MAX_KICKS, "interrupts do not bring LP %u out of its TD", lp);
        load_secrets(rig, lp, &deed.regs);
        rig_do(rig, &deed);
    }
}

void rig_drain(struct rig *rig, unsigned lp)
{
    int vector = 0;

    for (unsigned i = 0; i < MAX_EVENTS && vector >= 0; i++) {
        if (tdxsim_take_interrupt(rig->sim, lp, &vector) != TDXSIM_OK)
            return;
    }
}

bool rig_enter(struct rig *rig, unsigned lp, uint64_t tdvpr)
{
    if (rig->held.lp == lp)
        rig_resume(rig);
    if (!rig_in_guest(rig, lp)) {
        rig_drain(rig, lp);
        TRY_CALL(rig, lp, .rax = TDXSIM_TDH_VP_ENTER, .rcx = tdvpr);
    }
    return rig_in_guest(rig, lp) && !rig_is_shut_down(rig);
}

unsigned rig_home(const struct rig *rig, uint64_t tdvpr)
{
    unsigned index = 0;

    while (index < rig->book.tdvprs.count && rig->book.tdvprs.items[index] != tdvpr)
        index++;
    return index % HOST_LP;
}

struct tdxsim_regs rig_try(struct rig *rig, unsigned lp, struct tdxsim_regs regs)
{
    struct deed deed = {.lp = lp, .regs = regs};

    rig_kick(rig, lp);
    if (!rig_is_shut_down(rig))
        rig_do(rig, &deed);
    return deed.regs;
}

static void require_success(struct rig *rig, enum tdxsim_side side, uint64_t leaf, uint64_t status)
{
    char text[TDXSIM_STATUS_TEXT_SIZE];

    if (status == TDXSIM_TDX_SUCCESS || rig->lenient)
        return;
    tdxsim_status_format(status, text, sizeof(text));
    finding("%s had to succeed, but gave %s: %s", tdxsim_leaf_name(side, leaf), text,
            tdxsim_why(rig->sim));
}

struct tdxsim_regs rig_must(struct rig *rig, unsigned lp, struct tdxsim_regs regs)
{
    struct tdxsim_regs out = rig_try(rig, lp, regs);

    require_success(rig, TDXSIM_SIDE_HOST, regs.rax, out.rax);
    return out;
}

struct tdxsim_regs rig_guest_must(struct rig *rig, unsigned lp, struct tdxsim_regs regs)
{
    struct deed deed = {.lp = lp, .insn = &TDXSIM_INSN(.op = TDXSIM_OP_TDCALL), .regs = regs};

    rig_do(rig, &deed);
    require_success(rig, TDXSIM_SIDE_GUEST, regs.rax, deed.regs.rax);
    return deed.regs;
}

void rig_read(struct rig *rig, uint64_t hpa, void *data, size_t size)
{
    if (tdxsim_dma_read(rig->sim, hpa, data, size) != TDXSIM_OK)
        memset(data, 0, size);
}

void rig_write(struct rig *rig, uint64_t hpa, const void *data, size_t size)
{
    tdxsim_dma_write(rig->sim, hpa, data, size);
}

uint64_t rig_load(struct rig *rig, uint64_t hpa)
{
    uint64_t value;

    rig_read(rig, hpa, &value, sizeof(value));
    return value;
}

void rig_store(struct rig *rig, uint64_t hpa, uint64_t value)
{
    rig_write(rig, hpa, &value, sizeof(value));
}

uint64_t rig_new_page(struct rig *rig)
{
    return arena_page(rig->book.pages_used++ % BLOCK_PAGES);
}

uint64_t rig_new_block(struct rig *rig)
{
    return arena_block(1 + rig->book.blocks_used++ % (ARENA_BLOCKS - 1));
}

bool rig_is_usable(const struct rig *rig, uint64_t pa)
{
    return (pa >= ARENA && pa < ARENA_END) ||
           (pa >= GIANT && pa < GIANT_END && rig->book.has_giant);
}

uint64_t rig_expose(struct rig *rig, uint64_t address)
{
    uint64_t pa = address & rig->sim->machine->address_mask;

    rig->book.damaged |= rig_is_usable(rig, pa) || (pa >= PAMT_1G && pa < PAMT_END);
    return address;
}
