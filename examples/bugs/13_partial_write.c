/*
 * On a CPU with the partial-write erratum, a driver's uncached store runs one word past its page
 * and into a TD's. Nothing happens then; the machine check comes at the next load, far from the
 * bug.
 */
#include "rig.h"

static void ring_doorbell(struct rig *rig, uint64_t ring)
{
    uint64_t last = ring + PAGE - (rig->fixed ? sizeof(uint32_t) : 0);

    OK(rig, tdxsim_write_uncached(rig->sim, 1, last, &(uint32_t){1}, sizeof(uint32_t)));
}

static void guest_main(struct tdxsim_guest *guest, void *arg)
{
    (void)arg;
    tdxsim_ghci_accept(guest, GPA, PAGE);
    tdxsim_guest_hlt(guest);
    tdxsim_guest_read(guest, GPA, &(uint64_t){0}, sizeof(uint64_t));
}

void run(struct rig *rig)
{
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;
    struct tdxsim_line line;
    uint64_t ring;

    rig_power_on(rig, TDXSIM_CONFIG(.profile_json = "{\"partial_write_erratum\": true}"));
    rig_launch(rig, TDXSIM_TD_CONFIG());
    OK(rig, tdxsim_td_alloc(rig->td, 2 * PAGE, &ring));
    SUCCEED(rig, TDH_MEM_PAGE_AUG, .rcx = GPA, .rdx = rig->tdr, .r8 = ring + PAGE);
    rig_attach(rig, 0, guest_main, NULL);
    OK(rig, tdxsim_td_run(rig->td, 0, 0, NULL, &stop));
    EXPECT(rig, stop.reason == TDXSIM_STOP_HALTED);

    ring_doorbell(rig, ring);
    OK(rig, tdxsim_probe(rig->sim, ring + PAGE, &line));
    EXPECT(rig, line.poison == !rig->fixed);
    OK(rig, tdxsim_td_run(rig->td, 0, 0, NULL, &stop));

    if (rig->fixed) {
        EXPECT(rig, stop.reason == TDXSIM_STOP_FINISHED);
    } else {
        rig_expect_finding(rig, TDXSIM_CHECK_PRIVATE_WRITE, "ring_doorbell");
        rig_print_status(rig, "Later, TDH.VP.ENTER", stop.regs.rax);
        EXPECT(rig, (stop.regs.rax & TDXSIM_STATUS_FATAL) && (uint8_t)stop.regs.r9 == 18);
    }
}
