/*
 * A page is reused under KeyID 0, as by a kernel that kexec has started, while dirty lines of a
 * private KeyID are still cached. Their write-back destroys the new data, in silence. The fix runs
 * WBINVD on every LP first.
 */
#include <string.h>

#include "rig.h"

static const char new_kernel[TDXSIM_LINE_SIZE] = "The first bytes of the next kernel";

static void guest_main(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_guest_write(guest, GPA, "secret", 6);
}

static void load_kernel(struct rig *rig, uint64_t page)
{
    struct tdxsim_platform_info platform = {.size = sizeof(platform)};

    OK(rig, tdxsim_platform_info(rig->sim, &platform));
    for (unsigned lp = 0; rig->fixed && lp < platform.lp_count; lp++)
        OK(rig, tdxsim_wbinvd(rig->sim, lp));
    OK(rig, tdxsim_clear(rig->sim, 0, page, PAGE));
    OK(rig, tdxsim_write(rig->sim, 0, page, new_kernel, sizeof(new_kernel)));
    OK(rig, tdxsim_clflush(rig->sim, 0, page, PAGE));
}

void run(struct rig *rig)
{
    char found[sizeof(new_kernel)];
    uint64_t page;

    rig_power_on(rig, TDXSIM_CONFIG(.flags = TDXSIM_DIRTY_LINES));
    rig_launch(rig, TDXSIM_TD_CONFIG());
    page = rig_page(rig);
    SUCCEED(rig, TDH_MEM_PAGE_AUG, .rcx = GPA, .rdx = rig->tdr, .r8 = page);
    rig_attach(rig, 0, guest_main, NULL);
    OK(rig, tdxsim_td_run(rig->td, 0, 2, NULL, NULL));
    SUCCEED(rig, TDH_MEM_RANGE_BLOCK, .rcx = GPA, .rdx = rig->tdr);
    SUCCEED(rig, TDH_MEM_TRACK, .rcx = rig->tdr);
    SUCCEED(rig, TDH_MEM_PAGE_REMOVE, .rcx = GPA, .rdx = rig->tdr);

    load_kernel(rig, page);
    if (!rig->fixed)
        rig_expect_finding(rig, TDXSIM_CHECK_NO_WRITE_BACK, "load_kernel");

    OK(rig, tdxsim_evict(rig->sim, page, PAGE, NULL));
    OK(rig, tdxsim_read(rig->sim, 0, page, found, sizeof(found)));
    printf("After cache pressure the page holds \"%.*s\".\n", (int)sizeof(found), found);
    EXPECT(rig, (memcmp(found, new_kernel, sizeof(found)) == 0) == rig->fixed);
}
