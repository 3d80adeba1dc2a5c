#include "mig/rig.h"

#include <stdlib.h>

#define OK TDXSIM_TDX_SUCCESS

int rig_setup(void **state)
{
    *state = calloc(1, sizeof(struct rig));
    return *state ? 0 : -1;
}

int rig_teardown(void **state)
{
    struct rig *rig = *state;

    tdxsim_destroy(rig->from.host.sim);
    tdxsim_destroy(rig->to.host.sim);
    free(rig);
    return 0;
}

static void boot_side(struct side *side, uint64_t seed, unsigned options)
{
    struct host *host = &side->host;

    host_boot(host, seed, options);
    side->migtd = service_td_create(host, 1);
    for (struct lane *lane = side->lanes; lane < side->lanes + MAX_STREAMS; lane++) {
        uint64_t *const pages[] = {&lane->mbmd,         &lane->gpa_list,    &lane->buffer_list,
                                   &lane->mac_list[0],  &lane->mac_list[1], &lane->attr_list,
                                   &lane->new_page_list};

        for (size_t i = 0; i < sizeof(pages) / sizeof(*pages); i++)
            *pages[i] = host_page(host);
        for (size_t i = 0; i < MAX_ENTRIES; i++)
            lane->buffers[i] = host_page(host);
    }
}

static void create_td(struct side *side, unsigned l2_vms)
{
    struct host *host = &side->host;

    side->td = raw_td_create(host, l2_vms);
    assert_status(host->sim, service_td_bind(&side->td, &side->migtd, 0, &side->binding), OK);
    for (unsigned i = 0; i <= MAX_STREAMS; i++)
        MUST(host, .rax = TDXSIM_TDH_MIG_STREAM_CREATE, .rcx = host_page(host),
             .rdx = side->td.tdr);
}

void rig_new_destination(struct rig *rig)
{
    uint64_t backward[4];

    create_td(&rig->to, rig->from.td.l2_vms);
    binding_get_key(&rig->from.binding, rig->key);
    binding_set_key(&rig->to.binding, rig->key);
    binding_get_key(&rig->to.binding, backward);
    binding_set_key(&rig->from.binding, backward);
}

struct rig *rig_create(struct rig *rig, struct rig_config config)
{
    rig->pages = config.pages ? config.pages : 4;
    boot_side(&rig->from, 1, config.options);
    boot_side(&rig->to, 2, config.options);
    create_td(&rig->from, config.l2_vms);
    raw_td_build(&rig->from.td, TDXSIM_ATTR_MIGRATABLE, config.vcpus ? config.vcpus : 1,
                 rig->pages);
    raw_td_finalize(&rig->from.td);
    rig_new_destination(rig);
    return rig;
}

/* ---- Stages ---- */

static void check_one_copy(const struct rig *rig)
{
    assert_false(raw_td_runs(&rig->to.td) && raw_td_runs(&rig->from.td));
}

static void send_state(struct rig *rig, uint64_t export_leaf, uint64_t from, uint64_t import_leaf,
                       uint64_t to)
{
    assert_from(rig, side_export_state(&rig->from, export_leaf, from, &rig->own), OK);
    assert_to(rig, side_import_state(&rig->to, import_leaf, to, &rig->own), OK);
    check_one_copy(rig);
}

void rig_start(struct rig *rig)
{
    send_state(rig, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr,
               TDXSIM_TDH_IMPORT_STATE_IMMUTABLE, rig->to.td.tdr);
    raw_td_add_tables(&rig->to.td, true);
}

void rig_block(struct rig *rig, unsigned first, unsigned count)
{
    list_pages(&rig->own, TDXSIM_GPA_OP_MIGRATE, first, count);
    assert_from(rig, run_list(&rig->from, TDXSIM_TDH_EXPORT_BLOCKW, &rig->own), OK);
    MUST(&rig->from.host, .rax = TDXSIM_TDH_MEM_TRACK, .rcx = rig->from.td.tdr);
}

void rig_unblock(struct rig *rig, unsigned page)
{
    MUST(&rig->from.host, .rax = TDXSIM_TDH_EXPORT_UNBLOCKW, .rcx = GPA(page),
         .rdx = rig->from.td.tdr);
}

struct bundle *rig_export(struct rig *rig, unsigned slot, unsigned first, unsigned count)
{
    struct bundle *bundle = list_pages(&rig->bundles[slot], TDXSIM_GPA_OP_MIGRATE, first, count);

    assert_from(rig, side_export_mem(&rig->from, 0, bundle), OK);
    return bundle;
}

void rig_send(struct rig *rig, unsigned first, unsigned count)
{
    list_pages(&rig->own, TDXSIM_GPA_OP_MIGRATE, first, count);
    assert_from(rig, side_export_mem(&rig->from, 0, &rig->own), OK);
    assert_to(rig, side_import_mem(&rig->to, &rig->own), OK);
    check_one_copy(rig);
}

static void send_token(struct rig *rig, uint64_t flags)
{
    assert_from(rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, flags, &rig->own), OK);
    assert_to(rig, take_token(&rig->to, TDXSIM_TDH_IMPORT_TRACK, &rig->own), OK);
    check_one_copy(rig);
}

void rig_next_epoch(struct rig *rig)
{
    send_token(rig, 0);
}

void rig_pause(struct rig *rig)
{
    MUST(&rig->from.host, .rax = TDXSIM_TDH_EXPORT_PAUSE, .rcx = rig->from.td.tdr);
}

void rig_send_state(struct rig *rig)
{
    send_state(rig, TDXSIM_TDH_EXPORT_STATE_TD, rig->from.td.tdr, TDXSIM_TDH_IMPORT_STATE_TD,
               rig->to.td.tdr);
    for (unsigned i = 0; i < rig->from.td.vcpus; i++)
        send_state(rig, TDXSIM_TDH_EXPORT_STATE_VP, rig->from.td.tdvpr[i],
                   TDXSIM_TDH_IMPORT_STATE_VP, raw_td_add_vcpu(&rig->to.td));
}

void rig_send_start_token(struct rig *rig)
{
    send_token(rig, TDXSIM_MIG_IN_ORDER_DONE);
}

void rig_commit(struct rig *rig)
{
    MUST(&rig->to.host, .rax = TDXSIM_TDH_IMPORT_COMMIT, .rcx = rig->to.td.tdr);
    check_one_copy(rig);
}

void rig_end(struct rig *rig)
{
    MUST(&rig->to.host, .rax = TDXSIM_TDH_IMPORT_END, .rcx = rig->to.td.tdr);
    check_one_copy(rig);
}

void rig_switch_over(struct rig *rig)
{
    if (raw_td_field(&rig->from.td, TDXSIM_MD_TD_OP_STATE) == TDXSIM_OP_STATE_LIVE_EXPORT)
        rig_pause(rig);
    rig_send_state(rig);
    rig_send_start_token(rig);
}

void rig_finish(struct rig *rig)
{
    rig_switch_over(rig);
    rig_end(rig);
}

void assert_pages_intact(const struct side *side, unsigned first, unsigned count)
{
    for (unsigned page = first; page < first + count; page++)
        assert_int_equal(guest_byte(&side->td, page), (uint8_t)(page + 1));
}
