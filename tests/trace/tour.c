#include "trace/tour.h"

#include <stdlib.h>
#include <unistd.h>

#include <tdxsim/fault.h>
#include <tdxsim/race.h>

#include "sim/trace/names.h"

#define SMALL_SERVER "{\"cmrs\": [{\"base\": \"0x100000\", \"size\": \"0x3ff00000\"}]}"

#define MSR_EFER         0xc0000080U
#define VMCS_REVISION    0x480U
#define VMCS_HOST_RIP    0x6c16U
#define EXIT_INTERRUPT   1U
#define VECTOR_GP        13U
#define INTERRUPT_VECTOR 0x80000030U

char *read_text(const char *path)
{
    FILE *file = fopen(path, "r");
    char *text = NULL;
    size_t room = 0;

    assert_non_null(file);
    assert_true(getdelim(&text, &room, '\0', file) > 0);
    fclose(file);
    return text;
}

struct recording recording_start(uint32_t flags)
{
    struct recording recording;

    scratch_file(recording.path, NULL, 0);
    recording.world =
        world_create(&TDXSIM_CONFIG(.flags = flags | TDXSIM_BUILTIN_CORE, .seed = 7,
                                    .profile_json = SMALL_SERVER, .trace = recording.path),
                     &TDXSIM_TD_CONFIG(.vcpus = 2));
    return recording;
}

static bool fail_on_mismatch(void *arg, const char *report)
{
    (void)arg;
    print_error("%s\n", report);
    return false;
}

char *recording_replay(struct recording *recording)
{
    struct tdxsim_replay replay =
        TDXSIM_REPLAY(.flags = TDXSIM_BUILTIN_CORE, .on_mismatch = fail_on_mismatch);
    struct tdxsim_error error;
    uint64_t lines = 0;

    world_destroy(&recording->world);
    if (tdxsim_replay(recording->path, &replay, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    assert_int_equal(replay.failed, 0);

    char *text = read_text(recording->path);
    for (const char *at = text; *at; at++)
        lines += *at == '\n';
    assert_int_equal(replay.passed, lines - 1);
    unlink(recording->path);
    return text;
}

static void tour_memory(struct tdxsim *sim, uint64_t page)
{
    static const uint8_t key[32] = {1, 2, 3};
    uint8_t data[2048] = "some data";
    struct tdxsim_line line;
    uint64_t value;
    char *pointer;

    assert_ok(sim, tdxsim_fill(sim, 0, page, 0x5a, 4096));
    assert_ok(sim, tdxsim_write_uncached(sim, 1, page + 3, data, 9));
    assert_ok(sim, tdxsim_movdir64b(sim, 0, page + 64, data));
    assert_ok(sim, tdxsim_lock_or(sim, 0, page + 128, 0x81, &value));
    assert_ok(sim, tdxsim_dma_write(sim, page + 200, data, 4));
    assert_ok(sim, tdxsim_pin(sim, page, 4096, (void **)&pointer));
    pointer[300] = 1;
    assert_ok(sim, tdxsim_unpin(sim, page));
    assert_ok(sim, tdxsim_read(sim, 0, page, data, sizeof(data)));
    assert_ok(sim, tdxsim_dma_read(sim, page, data, 16));
    assert_ok(sim, tdxsim_evict(sim, page, 4096, &value));
    assert_ok(sim, tdxsim_probe(sim, page, &line));
    line.ciphertext[0] ^= 1;
    assert_ok(sim, tdxsim_tamper(sim, page, &line));
    assert_ok(sim, tdxsim_read(sim, 0, page, data, 16));
    assert_ok(sim, tdxsim_poison(sim, page));
    assert_result(sim, tdxsim_read(sim, 3, page, data, 1), TDXSIM_MC);
    assert_ok(sim, tdxsim_pconfig(sim, 0, 1, 0x100, key, key, &value));
    assert_ok(sim, tdxsim_clear(sim, 0, page, 4096));
}

static void tour_cpu(struct tdxsim *sim, uint64_t page)
{
    uint64_t xmm[2] = {1, 2};
    uint64_t value;
    int vector;

    assert_ok(sim, tdxsim_set_register(sim, 1, TDXSIM_REG_CR2, 0x1234));
    assert_ok(sim, tdxsim_get_register(sim, 1, TDXSIM_REG_CR2, &value));
    assert_ok(sim, tdxsim_set_xmm(sim, 1, 3, xmm));
    assert_ok(sim, tdxsim_get_xmm(sim, 1, 3, xmm));
    assert_ok(sim, tdxsim_send_ipi(sim, 1, TDXSIM_IPI_FIXED, 0x40));
    assert_ok(sim, tdxsim_take_interrupt(sim, 1, &vector));
    assert_ok(sim, tdxsim_advance_tsc(sim, 5000));
    assert_ok(sim, tdxsim_set_pace(sim, 20000, 2000));
    assert_result(sim, tdxsim_wrmsr(sim, 1, VMCS_REVISION, 0), TDXSIM_GP);

    assert_ok(sim, tdxsim_rdmsr(sim, 1, VMCS_REVISION, &value));
    assert_ok(sim, tdxsim_write(sim, 1, page, &value, 4));
    assert_ok(sim, tdxsim_vmclear(sim, 1, page));
    assert_ok(sim, tdxsim_vmptrld(sim, 1, page));
    assert_ok(sim, tdxsim_vmptrst(sim, 1, &value));
    assert_ok(sim, tdxsim_vmwrite(sim, 1, VMCS_HOST_RIP, 0x1000));
    assert_ok(sim, tdxsim_vmread(sim, 1, VMCS_HOST_RIP, &value));
    assert_ok(sim, tdxsim_invept(sim, 1, 2, 0));
    assert_ok(sim, tdxsim_vmclear(sim, 1, page));
    assert_ok(sim, tdxsim_vmxoff(sim, 1));
    assert_result(sim, tdxsim_seamcall(sim, 1, REGS(.rax = TDXSIM_TDH_SYS_INIT)), TDXSIM_UD);
    assert_ok(sim, tdxsim_vmxon(sim, 1, page));
}

/* Each instruction starts from one snapshot, since some raise a #VE and some leave the guest. */
static void tour_guest(struct world *w)
{
    struct tdxsim_snapshot *start;
    uint64_t word = 0x1122334455667788;

    world_enter(w, 0, 0);
    assert_ok(w->sim, tdxsim_drop_tlb(w->sim, 0));
    assert_ok(w->sim, tdxsim_set_guest_field(w->sim, 0, TDXSIM_GUEST_RSP, 0x7000));
    assert_ok(w->sim, tdxsim_get_guest_field(w->sim, 0, TDXSIM_GUEST_RSP, &word));
    assert_ok(w->sim, tdxsim_snapshot_take(w->sim, &start));
    for (uint32_t op = TDXSIM_OP_NOP; trace_guest_ops[op]; op++) {
        struct tdxsim_insn insn = TDXSIM_INSN(.op = op);
        struct tdxsim_regs regs = {.rax = op == TDXSIM_OP_TDCALL ? TDXSIM_TDG_VP_INFO : 0};

        if (op == TDXSIM_OP_READ || op == TDXSIM_OP_WRITE || op == TDXSIM_OP_FETCH)
            insn = TDXSIM_INSN(.op = op, .address = WORLD_GPA, .count = 8, .into = &word,
                               .from = &word);
        if (op == TDXSIM_OP_IN || op == TDXSIM_OP_OUT)
            insn = TDXSIM_INSN(.op = op, .count = 1, .length = 2);
        if (op == TDXSIM_OP_EXCEPTION)
            insn = TDXSIM_INSN(.op = op, .address = VECTOR_GP, .count = 0x10);
        if (op == TDXSIM_OP_VMEXIT)
            insn = TDXSIM_INSN(.op = op, .exit = {EXIT_INTERRUPT, INTERRUPT_VECTOR, .retired = 9});
        if (op == TDXSIM_OP_RDMSR || op == TDXSIM_OP_WRMSR)
            regs.rcx = MSR_EFER;
        if (tdxsim_step(w->sim, 0, &insn, &regs) < TDXSIM_OK)
            fail_msg("instruction %u: %s", op, tdxsim_last_error(w->sim));
        assert_ok(w->sim, tdxsim_snapshot_restore(w->sim, start));
    }
    tdxsim_snapshot_free(w->sim, start);
    world_leave(w, 0);
}

static void tour_faults(struct world *w)
{
    const struct tdxsim_regs track = {.rax = TDXSIM_TDH_MEM_TRACK, .rcx = w->tdr};
    struct tdxsim_regs regs;

    assert_ok(w->sim,
              tdxsim_hold(w->sim, 0, &track, &TDXSIM_HOLD(.operand = TDXSIM_OPERAND_TD_EPOCH)));
    regs = track;
    assert_ok(w->sim, tdxsim_seamcall(w->sim, 2, &regs));
    assert_status(w->sim, regs.rax, TDXSIM_TDX_OPERAND_BUSY | TDXSIM_OPERAND_TD_EPOCH);
    assert_ok(w->sim, tdxsim_resume(w->sim, 0, &regs));

    for (uint32_t kind = TDXSIM_FAULT_BUSY; kind <= TDXSIM_FAULT_SHUTDOWN; kind++) {
        regs = track;
        assert_ok(w->sim, tdxsim_inject(w->sim, &TDXSIM_FAULT(.kind = kind, .address = 0x1000)));
        assert_true(tdxsim_seamcall(w->sim, 0, &regs) >= TDXSIM_OK);
    }
}

void tour_record(struct recording *recording)
{
    struct world *w = &recording->world;
    uint64_t page;

    assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, TDXSIM_PAGE_SIZE, &page));
    tour_memory(w->sim, page);
    tour_cpu(w->sim, page);
    tour_guest(w);
    tour_faults(w);
}
