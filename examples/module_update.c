/*
 * Replaces the TDX module under a running TD. The guest asks for a report before and after, and
 * sees both the module that created it and the one that runs it now.
 */
#include <stdio.h>
#include <stdlib.h>

#include <tdxsim/abi/report.h>
#include <tdxsim/run.h>
#include <tdxsim/update.h>

#define REPORT_GPA 0x1000U
#define DATA_GPA   0x1400U
#define NEW_SVN    0x0107U

static void check(struct tdxsim *sim, enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return;
    fprintf(stderr, "module_update: %s\n", tdxsim_last_error(sim));
    exit(EXIT_FAILURE);
}

/* Reports, then halts until the host runs it again. */
static void guest_main(struct tdxsim_guest *guest, void *report)
{
    for (;;) {
        tdxsim_guest_tdcall(
            guest,
            &(struct tdxsim_regs){.rax = TDXSIM_TDG_MR_REPORT, .rcx = REPORT_GPA, .rdx = DATA_GPA});
        tdxsim_guest_read(guest, REPORT_GPA, report, sizeof(struct tdxsim_tdreport));
        tdxsim_ghci_call(guest, &(struct tdxsim_regs){.r11 = TDXSIM_GHCI_HLT});
    }
}

static unsigned svn(const uint8_t *tee_tcb_svn)
{
    return tee_tcb_svn[1] << 8 | tee_tcb_svn[0];
}

static void show(const char *when, const struct tdxsim_tee_tcb_info *tcb)
{
    printf("%s: created by SVN 0x%04x, run by SVN 0x%04x\n", when, svn(tcb->tee_tcb_svn),
           svn(tcb->tee_tcb_svn2));
}

int main(void)
{
    struct tdxsim_tdreport report = {0};
    struct tdxsim_package *package;
    struct tdxsim_error error;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;
    struct tdxsim *sim;

    if (tdxsim_create(NULL, &sim, &error) != TDXSIM_OK) {
        fprintf(stderr, "module_update: %s\n", error.message);
        return EXIT_FAILURE;
    }
    check(sim, tdxsim_vmm_create(sim, &vmm));
    check(sim, tdxsim_td_create(vmm, NULL, &td));
    check(sim, tdxsim_td_add(td, REPORT_GPA, NULL, TDXSIM_PAGE_SIZE, false));
    check(sim, tdxsim_td_finalize(td));
    check(sim, tdxsim_guest_attach(sim, tdxsim_td_tdvpr(td, 0),
                                   &TDXSIM_PROGRAM(.main = guest_main, .arg = &report)));

    check(sim, tdxsim_td_run(td, 0, 0, NULL, NULL));
    show("before", &report.tee_tcb_info);

    check(sim, tdxsim_package_create(sim, &TDXSIM_PACKAGE_CONFIG(.svn = NEW_SVN), &package));
    check(sim, tdxsim_vmm_update(vmm, package, NULL));
    tdxsim_package_free(package);

    check(sim, tdxsim_td_run(td, 0, 0, NULL, NULL));
    show("after ", &report.tee_tcb_info);

    check(sim, tdxsim_td_destroy(td));
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);

    bool both = svn(report.tee_tcb_info.tee_tcb_svn) == TDXSIM_BOOT_SVN &&
                svn(report.tee_tcb_info.tee_tcb_svn2) == NEW_SVN;
    return both ? EXIT_SUCCESS : EXIT_FAILURE;
}
