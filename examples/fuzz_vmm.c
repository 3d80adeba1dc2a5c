/*
 * Fuzzing a small VMM, whose two threads each run a hostile VCPU while faults strike.
 *
 * The VMM has a bug: when a guest converts a page to shared, it takes for granted that the page was
 * removed. This program draws inputs at random until the checker sees the VMM clear a page that is
 * still the TD's, and then shows that the mended VMM survives the same inputs and more.
 *
 * With WITH_LIBFUZZER defined, libFuzzer draws them instead: see docs/fuzzing.md.
 */
#include <stdio.h>
#include <stdlib.h>

#include <tdxsim/abi/vcpu.h>
#include <tdxsim/check.h>
#include <tdxsim/fuzz.h>
#include <tdxsim/ghci.h>
#include <tdxsim/vmm.h>

#define VCPUS     2U
#define RAM_GPA   UINT64_C(0x100000)
#define RAM_PAGES 4U
#define RAM_BYTES (RAM_PAGES * TDXSIM_PAGE_SIZE)
#define MAX_EXITS 200U
#define MAX_TRIES 200U
#define KICK      0xf0

/* ---- The VMM ---- */

struct vm {
    struct tdxsim *sim;
    struct tdxsim_td *td;
    uint64_t ram; /* The pages that back the guest's memory. */
    uint64_t keyid_bits;
    bool mended;
    struct tdxsim_mutex lock;
    bool mapped[RAM_PAGES];
};

struct vcpu {
    struct vm *vm;
    unsigned index; /* Its LP too. */
};

static bool seamcall(const struct vcpu *vcpu, struct tdxsim_regs regs)
{
    return tdxsim_seamcall(vcpu->vm->sim, vcpu->index, &regs) == TDXSIM_OK &&
           regs.rax == TDXSIM_TDX_SUCCESS;
}

/* Gets the other VCPU out of its guest and out of the way, until the call succeeds. */
static void insist(const struct vcpu *vcpu, struct tdxsim_regs regs)
{
    for (unsigned tries = 0; tries < MAX_TRIES && !seamcall(vcpu, regs); tries++) {
        tdxsim_send_ipi(vcpu->vm->sim, !vcpu->index, TDXSIM_IPI_FIXED, KICK);
        tdxsim_yield(vcpu->vm->sim);
    }
}

static void map_page(const struct vcpu *vcpu, unsigned page)
{
    struct vm *vm = vcpu->vm;

    insist(vcpu, (struct tdxsim_regs){.rax = TDXSIM_TDH_MEM_PAGE_AUG,
                                      .rcx = RAM_GPA + page * TDXSIM_PAGE_SIZE,
                                      .rdx = tdxsim_td_tdr(vm->td),
                                      .r8 = vm->ram + page * TDXSIM_PAGE_SIZE});
}

static void unmap_page(const struct vcpu *vcpu, unsigned page)
{
    struct vm *vm = vcpu->vm;
    const uint64_t tdr = tdxsim_td_tdr(vm->td);
    const uint64_t gpa = RAM_GPA + page * TDXSIM_PAGE_SIZE;
    const uint64_t hpa = vm->ram + page * TDXSIM_PAGE_SIZE;
    const struct tdxsim_regs remove = {.rax = TDXSIM_TDH_MEM_PAGE_REMOVE, .rcx = gpa, .rdx = tdr};

    insist(vcpu, (struct tdxsim_regs){.rax = TDXSIM_TDH_MEM_RANGE_BLOCK, .rcx = gpa, .rdx = tdr});
    insist(vcpu, (struct tdxsim_regs){.rax = TDXSIM_TDH_MEM_TRACK, .rcx = tdr});
    if (vm->mended)
        insist(vcpu, remove);
    else
        seamcall(vcpu, remove); /* The bug. It fails if a lock is busy or the other VCPU runs. */
    seamcall(vcpu, (struct tdxsim_regs){.rax = TDXSIM_TDH_PHYMEM_PAGE_WBINVD,
                                        .rcx = hpa | vm->keyid_bits});
    tdxsim_clear(vm->sim, vcpu->index, hpa, TDXSIM_PAGE_SIZE);
}

/* False if the range is not whole pages of RAM. */
static bool set_mapped(const struct vcpu *vcpu, uint64_t gpa, uint64_t size, bool mapped)
{
    struct vm *vm = vcpu->vm;
    uint64_t offset = gpa - RAM_GPA;

    if (offset >= RAM_BYTES || size > RAM_BYTES - offset || (offset | size) % TDXSIM_PAGE_SIZE)
        return false;
    tdxsim_mutex_lock(vm->sim, &vm->lock);
    for (uint64_t at = offset; at < offset + size; at += TDXSIM_PAGE_SIZE) {
        unsigned page = at / TDXSIM_PAGE_SIZE;

        if (vm->mapped[page] != mapped)
            (mapped ? map_page : unmap_page)(vcpu, page);
        vm->mapped[page] = mapped;
    }
    tdxsim_mutex_unlock(&vm->lock);
    return true;
}

/* Returns whether the VCPU may go on. */
static bool handle_exit(const struct vcpu *vcpu, struct tdxsim_regs *regs)
{
    const uint64_t shared = tdxsim_td_shared_bit(vcpu->vm->td);
    int vector;

    if (regs->rax == TDXSIM_REASON_EPT_VIOLATION)
        return set_mapped(vcpu, regs->r8, TDXSIM_PAGE_SIZE, true);
    if (regs->rax == TDXSIM_REASON_TDCALL) {
        bool done = regs->r10 == 0 && regs->r11 == TDXSIM_GHCI_MAP_GPA &&
                    set_mapped(vcpu, regs->r12 & ~shared, regs->r13, !(regs->r12 & shared));

        regs->r10 = done ? TDXSIM_GHCI_SUCCESS : TDXSIM_GHCI_INVALID_OPERAND;
    }
    tdxsim_take_interrupt(vcpu->vm->sim, vcpu->index, &vector);
    return !(regs->rax & TDXSIM_STATUS_NON_RECOVERABLE);
}

static void run_vcpu(struct tdxsim *sim, void *arg)
{
    const struct vcpu *vcpu = arg;
    const uint64_t tdvpr = tdxsim_td_tdvpr(vcpu->vm->td, vcpu->index);
    struct tdxsim_regs regs = {0};

    for (unsigned exits = 0; exits < MAX_EXITS && !tdxsim_guest_finished(sim, tdvpr, 0); exits++) {
        regs.rax = TDXSIM_TDH_VP_ENTER;
        regs.rcx = tdvpr;
        if (tdxsim_seamcall(sim, vcpu->index, &regs) != TDXSIM_OK || !handle_exit(vcpu, &regs))
            return;
    }
}

/* ---- The fuzz target ---- */

static struct tdxsim_vmm *vmm;
static struct vm fresh;
static struct tdxsim_snapshot *start;

static void must(enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return;
    fprintf(stderr, "%s: %s\n", tdxsim_result_name(result), tdxsim_last_error(fresh.sim));
    exit(2);
}

static void set_up(void)
{
    struct tdxsim_platform_info platform = {.size = sizeof(platform)};

    must(tdxsim_create(NULL, &fresh.sim, NULL));
    must(tdxsim_check_start(fresh.sim, &TDXSIM_CHECKER(.ignore = ~TDXSIM_CHECK_PRIVATE_WRITE)));
    must(tdxsim_vmm_create(fresh.sim, &vmm));
    must(tdxsim_td_create(vmm, &TDXSIM_TD_CONFIG(.vcpus = VCPUS), &fresh.td));
    must(tdxsim_td_add_tables(fresh.td, RAM_GPA, 0));
    must(tdxsim_td_alloc(fresh.td, RAM_BYTES, &fresh.ram));
    must(tdxsim_td_finalize(fresh.td));
    must(tdxsim_platform_info(fresh.sim, &platform));
    fresh.keyid_bits = (uint64_t)tdxsim_td_keyid(fresh.td) << platform.keyid_shift;
    must(tdxsim_snapshot_take(fresh.sim, &start));
}

/* Gives what the checker found, or NULL. */
static const struct tdxsim_finding *try_input(const uint8_t *data, size_t size)
{
    static const struct tdxsim_range ram = {RAM_GPA, RAM_BYTES};
    const struct tdxsim_fuzz_config config =
        TDXSIM_FUZZ_CONFIG(.faults = TDXSIM_FUZZ_TRANSIENT_FAULTS, .ranges = &ram,
                           .range_count = 1);
    struct vm vm = fresh;
    struct vcpu vcpus[VCPUS];
    struct tdxsim_task tasks[VCPUS];
    struct tdxsim_fuzz *fuzz;

    must(tdxsim_snapshot_restore(vm.sim, start));
    tdxsim_check_forget(vm.sim);
    must(tdxsim_fuzz_begin(vm.sim, data, size, &config, &fuzz));
    for (unsigned i = 0; i < VCPUS; i++) {
        vcpus[i] = (struct vcpu){&vm, i};
        tasks[i] = (struct tdxsim_task){run_vcpu, &vcpus[i]};
        must(tdxsim_fuzz_guest(fuzz, tdxsim_td_tdvpr(vm.td, i)));
    }
    must(tdxsim_fuzz_run(fuzz, tasks, VCPUS));
    tdxsim_fuzz_end(fuzz);
    return tdxsim_check_finding(vm.sim, 0);
}

#ifdef WITH_LIBFUZZER

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!start)
        set_up();

    const struct tdxsim_finding *finding = try_input(data, size);
    if (finding) {
        fputs(finding->text, stderr);
        abort();
    }
    return 0;
}

#else

#define MAX_INPUTS   5000U
#define EXTRA_INPUTS 50U

/* Returns the number of the first input that shows a bug, or 0. */
static unsigned search(unsigned inputs)
{
    uint64_t random = 1;
    uint8_t data[1024];

    for (unsigned input = 1; input <= inputs; input++) {
        for (size_t i = 0; i < sizeof(data); i++) {
            random = random * UINT64_C(6364136223846793005) + 1;
            data[i] = random >> 56;
        }

        const struct tdxsim_finding *finding = try_input(data, sizeof(data));
        if (finding) {
            printf("Input %u:\n%s\n", input, finding->text);
            return input;
        }
    }
    return 0;
}

int main(void)
{
    set_up();
    unsigned found = search(MAX_INPUTS);

    fresh.mended = true;
    bool survives = found && !search(found + EXTRA_INPUTS);
    if (survives)
        printf("The mended VMM survives %u inputs.\n", found + EXTRA_INPUTS);
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(fresh.sim);
    return survives ? 0 : 1;
}

#endif
