/*
 * A host with a stray pointer writes to a TD's private page. The TD's next read of it is a machine
 * check. The host finds the address in its machine-check bank, tears the TD down, and starts
 * another on the same platform. With TDXSIM_CHECK=1 the checker names the stray store.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/run.h>

#define SECRET_GPA UINT64_C(0x100000)

#define MSR_MCG_STATUS 0x17a
#define MSR_MC1_STATUS 0x405 /* The bank of the data cache. */
#define MSR_MC1_ADDR   0x406

static const char secret[16] = "attack at dawn";

/* ---- The guest ---- */

static void read_secret(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_read(guest, SECRET_GPA, arg, sizeof(secret));
}

/* ---- The host ---- */

static void expect(bool holds, const char *what)
{
    printf("%s%s\n", holds ? "" : "FAILED: ", what);
    if (!holds)
        exit(EXIT_FAILURE);
}

static void check(struct tdxsim *sim, enum tdxsim_result result)
{
    if (result != TDXSIM_OK)
        expect(false, result < TDXSIM_OK ? tdxsim_last_error(sim) : tdxsim_why(sim));
}

/* The guest will copy its secret to `seen`. */
static struct tdxsim_td *build(struct tdxsim *sim, struct tdxsim_vmm *vmm, void *seen)
{
    struct tdxsim_td *td;

    check(sim, tdxsim_td_create(vmm, NULL, &td));
    check(sim, tdxsim_td_add(td, SECRET_GPA, secret, sizeof(secret), true));
    check(sim, tdxsim_td_finalize(td));
    check(sim, tdxsim_guest_attach(sim, tdxsim_td_tdvpr(td, 0),
                                   &TDXSIM_PROGRAM(.main = read_secret, .arg = seen)));
    return td;
}

/* Gives the physical address that the CPU logged, and clears the log. */
static uint64_t handle_machine_check(struct tdxsim *sim, unsigned lp)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    uint64_t address;

    check(sim, tdxsim_platform_info(sim, &info));
    check(sim, tdxsim_rdmsr(sim, lp, MSR_MC1_ADDR, &address));
    check(sim, tdxsim_wrmsr(sim, lp, MSR_MC1_STATUS, 0));
    check(sim, tdxsim_wrmsr(sim, lp, MSR_MCG_STATUS, 0));
    return address & ((UINT64_C(1) << info.keyid_shift) - 1);
}

static void corrupt(struct tdxsim *sim, struct tdxsim_vmm *vmm)
{
    char seen[sizeof(secret)];
    struct tdxsim_td *td = build(sim, vmm, seen);
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    uint64_t page;

    check(sim, tdxsim_td_translate(td, SECRET_GPA, &page));
    check(sim, tdxsim_read(sim, 0, page, seen, sizeof(seen)));
    expect(memcmp(seen, (char[sizeof(seen)]){0}, sizeof(seen)) == 0,
           "the host reads the private page as zeros");

    check(sim, tdxsim_write(sim, 0, page, "oops", 4));
    check(sim, tdxsim_td_run(td, 0, 0, NULL, &stop));
    expect(TDXSIM_STATUS_CODE(stop.regs.rax) == TDXSIM_TDX_NON_RECOVERABLE_TD_NON_ACCESSIBLE,
           "after the host's write, the guest's read ends the TD");
    expect(handle_machine_check(sim, 0) == page, "the machine-check bank names the page");

    check(sim, tdxsim_td_run(td, 0, 0, NULL, &stop));
    expect(TDXSIM_STATUS_CODE(stop.regs.rax) == TDXSIM_TDX_TD_FATAL, "the TD cannot be entered");

    /* The teardown clears each page with MOVDIR64B, which is what removes poison. */
    check(sim, tdxsim_td_destroy(td));
    expect(tdxsim_read(sim, 0, page, seen, sizeof(seen)) == TDXSIM_OK,
           "after the teardown the page is usable again");
}

static void recover(struct tdxsim *sim, struct tdxsim_vmm *vmm)
{
    char seen[sizeof(secret)] = "";
    struct tdxsim_td *td = build(sim, vmm, seen);

    check(sim, tdxsim_td_run(td, 0, 0, NULL, NULL));
    expect(memcmp(seen, secret, sizeof(seen)) == 0, "a new TD reads its secret");
    check(sim, tdxsim_td_destroy(td));
}

int main(void)
{
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_error error;

    if (tdxsim_create(NULL, &sim, &error) != TDXSIM_OK)
        expect(false, error.message);
    check(sim, tdxsim_vmm_create(sim, &vmm));
    corrupt(sim, vmm);
    recover(sim, vmm);
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);
    return EXIT_SUCCESS;
}
