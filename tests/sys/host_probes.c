/* The features that a host drives, and the extensions. */
#include <sys/socket.h>
#include <unistd.h>

#include <tdxsim/race.h>

#include "dynamic_pamt.h"
#include "probes.h"
#include "signer.h"
#include "vmm/migrate/migration.h"

#define EXIT_PML_FULL 62U

#define BAR             UINT64_C(0x38000000000)
#define MMIO_ROOT_LEVEL 5U

/* Changes the last byte of the bundle that has the TD's pages. */
static ptrdiff_t send_damaged(void *arg, const void *data, size_t size)
{
    if (size > WORLD_PAGES * SIZE_4K)
        ((uint8_t *)data)[size - 1] ^= 1;
    return tdxsim_socket_transport(0).send(arg, data, size);
}

/* Migrates a new TD within its own host, and returns the destination's side. */
static struct tdxsim_migration *migrate_locally(struct world *w, unsigned l2_vms, bool damaged)
{
    struct tdxsim_migration_config config = TDXSIM_MIGRATION_CONFIG();
    struct tdxsim_migration *sides[2];
    int ends[2];

    *w = world_boot(NULL);
    assert_ok(w->sim, tdxsim_migtd_create(w->vmm, NULL, &config.migtd));
    assert_ok(w->sim,
              tdxsim_td_create(
                  w->vmm, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_MIGRATABLE, .l2_vms = l2_vms),
                  &w->td));
    assert_ok(w->sim, tdxsim_td_add(w->td, WORLD_GPA, "moved", 6, false));
    assert_ok(w->sim, tdxsim_td_add(w->td, OUT_GPA, NULL, WORLD_PAGES * SIZE_4K, false));
    assert_ok(w->sim, tdxsim_migtd_bind(config.migtd, w->td));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));

    assert_false(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends));
    config.transport = tdxsim_socket_transport(ends[1]);
    assert_ok(w->sim, tdxsim_migration_import(w->vmm, &config, &sides[1]));
    config.transport = tdxsim_socket_transport(ends[0]);
    config.transport.send = damaged ? send_damaged : config.transport.send;
    assert_ok(w->sim, tdxsim_migration_export(w->td, &config, &sides[0]));
    do {
        tdxsim_migration_step(sides[0], NULL);
        tdxsim_migration_step(sides[1], NULL);
    } while (sides[1]->progress.active);
    close(ends[0]);
    close(ends[1]);
    w->td = sides[1]->progress.td;
    return sides[1];
}

static void check_migration(struct world *w, unsigned l2_vms)
{
    char text[6] = "";

    assert_int_equal(migrate_locally(w, l2_vms, false)->progress.phase, TDXSIM_PHASE_DONE);
    world_enter(w, 0, 0);
    guest_load(w, WORLD_GPA, text, sizeof(text));
    assert_string_equal(text, "moved");
    assert_int_equal(GUEST(w, VM_RD, .rdx = TDXSIM_MD_TD_NUM_L2_VMS).r8, l2_vms);
}

static void a_td_migrates(void **state)
{
    check_migration(*state, 0);
}

static void so_does_one_with_l2_vms(void **state)
{
    check_migration(*state, 2);
}

static void a_service_td_shows_in_the_report(void **state)
{
    struct world *w = *state;

    check_migration(w, 0);

    struct tdxsim_tdreport report = guest_report(w);
    assert_int_equal(report.reportmac.version, 1);
    assert_memory_not_equal(report.tdinfo.servtd_hash, (uint8_t[48]){0}, 48);
}

static void an_import_marks_the_page_that_it_did_not_take(void **state)
{
    struct world *w = *state;
    struct tdxsim_migration *destination = migrate_locally(w, 0, true);
    uint64_t pages[WORLD_PAGES + 1];

    assert_ok(w->sim,
              tdxsim_read(w->sim, 0, area_hpa(destination, AREA_NEW_PAGES), pages, sizeof(pages)));
    for (unsigned i = 0; i <= WORLD_PAGES; i++)
        assert_int_equal((pages[i] & TDXSIM_PAGE_ENTRY_INVALID) != 0, i == WORLD_PAGES);
}

static void a_td_outlives_its_module(void **state)
{
    struct world *w = *state;

    *w = world_create(NULL, NULL);
    assert_ok(w->sim, update_to(w, NULL, NULL));
    world_enter(w, 0, 0);
    assert_int_equal(guest_report(w).tee_tcb_info.tee_tcb_svn2[0], 4);
}

static void a_td_that_cannot_run_gives_pages_up_without_tracking(void **state)
{
    struct world *w = *state;

    *w = world_boot(NULL);
    assert_ok(w->sim, tdxsim_td_create(w->vmm, NULL, &w->td));
    assert_ok(w->sim, tdxsim_td_map(w->td, 0, SIZE_4K));
    assert_works(w, HOST(w, MEM_PAGE_REMOVE, .rcx = 0, .rdx = tdxsim_td_tdr(w->td)));
}

static void a_host_that_lost_a_lock_keeps_the_guest_from_it(void **state)
{
    struct world *w = running_td(state, 0, &TDXSIM_TD_CONFIG(.vcpus = 2));
    struct tdxsim_regs accept = {.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT};
    const uint64_t busy = TDXSIM_TDX_OPERAND_BUSY | TDXSIM_OPERAND_RCX;

    if (runs_an_image(w))
        skip(); /* Only the built-in core can be held at a lock. */
    assert_ok(w->sim, tdxsim_td_map(w->td, 0, SIZE_4K));
    world_enter(w, 1, 1);
    assert_ok(w->sim, tdxsim_hold(w->sim, 1, &accept,
                                  &TDXSIM_HOLD(.operand = TDXSIM_OPERAND_RCX,
                                               .insn = &TDXSIM_INSN(.op = TDXSIM_OP_TDCALL))));
    assert_gives(w, HOST(w, MEM_SEPT_RD, .rdx = w->tdr), busy);
    assert_ok(w->sim, tdxsim_resume(w->sim, 1, &accept));
    assert_gives(w, GUEST(w, MEM_PAGE_ACCEPT, .rcx = 0), busy);
}

static void a_page_needs_a_lent_pair(void **state)
{
    struct world *w = *state;

    boot_with_dynamic_pamt(w);
    assert_int_not_equal(HOST(w, MNG_CREATE, .rcx = TDMR_BASE, .rdx = TD_KEYID).rax, 0);
    assert_works(w, HOST(w, PHYMEM_PAMT_ADD, .rcx = TDMR_BASE | LEVEL_2M,
                         .rdx = TDMR_BASE + SIZE_4K, .r8 = TDMR_BASE + 2 * SIZE_4K));
    assert_works(w, HOST(w, MNG_CREATE, .rcx = TDMR_BASE, .rdx = TD_KEYID));
}

static void a_fatal_error_leaves_a_record(void **state)
{
    struct world *w = *state;
    struct tdxsim_fatal_info info;

    power_on(w, NULL);
    assert_works(w, HOST(w, SYS_INIT | VERSION(1), .r8 = SPARE_RAM));
    add_td(w, NULL);
    world_enter(w, 0, 0);
    tdxsim_step(w->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT, .exit.reason = EXIT_PML_FULL),
                REGS(0));
    assert_ok(w->sim, tdxsim_read(w->sim, HOST_LP, SPARE_RAM, &info, sizeof(info)));
    assert_int_equal(info.state, TDXSIM_FATAL_STATE_MODULE);
}

static void shutdown_can_wait_for_a_build(void **state)
{
    struct world *w = *state;
    const struct tdxsim_update_config watchful =
        TDXSIM_UPDATE_CONFIG(.flags = TDXSIM_UPDATE_AVOID_SENSITIVE);

    *w = world_boot(NULL);
    assert_ok(w->sim, update_to(w, NULL, &watchful));
    assert_ok(w->sim, tdxsim_td_create(w->vmm, NULL, &w->td));
    assert_result(w->sim, update_to(w, NULL, &watchful), TDXSIM_E_CALL);
}

static void a_guest_gets_a_key_of_128_bits(void **state)
{
    struct world *w = running_td(state, TDXSIM_EXT_SEALING,
                                 &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_SEALING));
    const struct tdxsim_tdkeyrequest request = {.keysize_bitmap = TDXSIM_KEYSIZE_128};

    guest_store(w, IN_GPA, &request, sizeof(request));
    assert_int_equal(GUEST(w, MR_KEY_GET, .rcx = IN_GPA, .rdx = OUT_GPA).r9, 128);
}

static void a_signed_td_has_a_report_of_version_2(void **state)
{
    struct world *w = running_td(state, TDXSIM_EXT_TD_SIGNING, NULL);
    const struct tdxsim_tdsigstruct identity =
        sign_body(VENDOR, &(struct tdxsim_tdsig_body){.type = TDXSIM_TDSIG_IDENTITY});

    assert_works(w, present(w, &identity, NULL));
    assert_int_equal(guest_report(w).reportmac.version, 2);
}

static void a_guest_releases_a_page(void **state)
{
    struct world *w = running_td(state, TDXSIM_EXT_PAGE_RELEASE,
                                 &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_PAGE_RELEASE));

    assert_works(w, GUEST(w, MEM_PAGE_RELEASE, .rcx = WORLD_GPA));
    assert_works(w, GUEST(w, MEM_PAGE_ACCEPT, .rcx = WORLD_GPA));
}

static void a_guest_accepts_private_mmio(void **state)
{
    struct world *w = running_td(state, TDXSIM_EXT_PRIVATE_MMIO,
                                 &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_TDX_CONNECT));
    uint64_t page = 0;

    for (unsigned level = MMIO_ROOT_LEVEL; level > 0; level--) {
        assert_ok(w->sim, tdxsim_vmm_alloc(w->vmm, SIZE_4K, &page));
        assert_works(w, HOST(w, MMIO_MT_ADD, .rcx = BAR | level, .rdx = page));
    }
    assert_works(w, HOST(w, MMIO_MT_SET, .rcx = BAR, .rdx = SIZE_4K | 1));
    assert_ok(w->sim, tdxsim_td_add_tables(w->td, 0, 0));
    assert_works(w, HOST(w, MMIO_MAP, .rdx = w->tdr, .r8 = BAR));
    assert_works(w, GUEST(w, MMIO_ACCEPT, .rdx = BAR));
}

const struct probe host_probes[] = {
    PROBE(TD_MIGRATION, a_td_migrates),
    PROBE(PARTITIONED_TD_MIGRATION, so_does_one_with_l2_vms),
    PROBE(SERVICE_TD, a_service_td_shows_in_the_report),
    PROBE(IMPORT_PAGE_STATUS, an_import_marks_the_page_that_it_did_not_take),
    PROBE(TD_PRESERVING, a_td_outlives_its_module),
    PROBE(RELAXED_MEM_MNG, a_td_that_cannot_run_gives_pages_up_without_tracking),
    PROBE(HOST_PRIORITY_LOCKS, a_host_that_lost_a_lock_keeps_the_guest_from_it),
    PROBE(DYNAMIC_PAMT, a_page_needs_a_lent_pair),
    PROBE(FATAL_DIAGNOSTICS, a_fatal_error_leaves_a_record),
    PROBE(UPDATE_COMPATIBILITY, shutdown_can_wait_for_a_build),
    EXTENSION_PROBE(HW_SEALING | TDXSIM_FEATURE_SEALKEY_128, SEALING,
                    a_guest_gets_a_key_of_128_bits),
    EXTENSION_PROBE(TD_SIGNING_AND_SVN, TD_SIGNING, a_signed_td_has_a_report_of_version_2),
    EXTENSION_PROBE(PAGE_RELEASE, PAGE_RELEASE, a_guest_releases_a_page),
    EXTENSION_PROBE(TDX_CONNECT, PRIVATE_MMIO, a_guest_accepts_private_mmio),
    {0},
};
