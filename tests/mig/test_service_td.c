/* Binding service TDs, and what they can then do to their target. */
#include <openssl/sha.h>
#include <string.h>
#include <tdxsim/abi/report.h>

#include "mig/rig.h"

#define OK TDXSIM_TDX_SUCCESS

static struct host *boot(void **state)
{
    struct rig *rig = *state;

    host_boot(&rig->from.host, 1, 0);
    return &rig->from.host;
}

static struct tdxsim_tdreport report_of(const struct raw_td *td)
{
    struct tdxsim_tdreport report;
    uint8_t page[PAGE];

    assert_int_equal(
        guest_call(td, REGS(.rax = TDXSIM_TDG_MR_REPORT, .rcx = GPA(0), .rdx = GPA(0) + 2048)).rax,
        OK);
    assert_true(guest_read(td, 0, page));
    memcpy(&report, page, sizeof(report));
    return report;
}

static uint64_t prebind(const struct raw_td *target, const uint8_t *hash, uint64_t attributes)
{
    struct tdxsim *sim = target->host->sim;
    const uint64_t page = host_page(target->host);

    assert_ok(sim, tdxsim_write(sim, 0, page, hash, TDXSIM_MEASUREMENT_SIZE));
    return SEAMCALL(sim, 0, .rax = TDXSIM_TDH_SERVTD_PREBIND, .rcx = target->tdr, .rdx = page,
                    .r10 = attributes)
        .rax;
}

static void finish_target(struct raw_td *target)
{
    raw_td_build(target, TDXSIM_ATTR_MIGRATABLE, 1, 1);
    raw_td_finalize(target);
}

static struct tdxsim_regs read_field(const struct binding *binding, uint64_t field)
{
    struct tdxsim_regs regs = binding_call(binding, field);

    return guest_call(binding->service, &regs);
}

/* The host hears of the failure first, and the guest gets it at the next entry. */
static void assert_cross_td_exit(const struct binding *binding, uint64_t tdr, uint64_t status)
{
    struct tdxsim_regs regs = binding_call(binding, TDXSIM_MD_TD_ATTRIBUTES);

    guest_call_exits(binding->service, &regs);
    assert_int_equal(regs.rax, TDXSIM_TDX_CROSS_TD_TRAP);
    assert_int_equal(regs.rdx, status);
    assert_int_equal(regs.r8, tdr);

    guest_enter(binding->service, 0, 0, &regs);
    assert_int_equal(regs.rax, status);
    guest_leave(binding->service, 0, regs);
}

static void the_targets_report_measures_its_binding(void **state)
{
    struct host *host = boot(state);
    const struct raw_td service = service_td_create(host, 1);
    struct raw_td target = raw_td_create(host, 0);
    const uint64_t attributes = TDXSIM_SERVTD_IGNORE_MRTD;
    struct tdxsim_tdinfo info = report_of(&service).tdinfo;
    uint8_t record[TDXSIM_MEASUREMENT_SIZE + 2 + sizeof(attributes)] = {0};
    uint8_t expected[TDXSIM_MEASUREMENT_SIZE];
    struct binding binding;

    assert_status(host->sim, service_td_bind(&target, &service, attributes, &binding), OK);
    finish_target(&target);

    memset(info.mrtd, 0, sizeof(info.mrtd));
    SHA384((const uint8_t *)&info, sizeof(info), record);
    memcpy(record + sizeof(record) - sizeof(attributes), &attributes, sizeof(attributes));
    SHA384(record, sizeof(record), expected);

    const struct tdxsim_tdreport report = report_of(&target);
    assert_memory_equal(report.tdinfo.servtd_hash, expected, sizeof(expected));
    assert_int_equal(report.reportmac.version, 1);
}

static void a_finalised_td_takes_no_first_binding(void **state)
{
    struct host *host = boot(state);
    const struct raw_td service = service_td_create(host, 1);
    const struct raw_td target = service_td_create(host, 1);
    struct binding binding;

    assert_status(host->sim, service_td_bind(&target, &service, 0, &binding),
                  TDXSIM_TDX_OP_STATE_INCORRECT | TDXSIM_OP_STATE_RUNNABLE);
    assert_int_equal(binding.handle, 0);
}

static void a_prebinding_admits_only_the_td_that_it_describes(void **state)
{
    struct host *host = boot(state);
    const struct raw_td service = service_td_create(host, 1);
    const struct raw_td other = service_td_create(host, 2);
    struct raw_td target = raw_td_create(host, 0);
    const struct tdxsim_tdreport report = report_of(&service);
    struct binding binding;

    assert_status(host->sim, prebind(&target, report.reportmac.tee_info_hash, 0), OK);
    finish_target(&target);
    assert_status(host->sim, service_td_bind(&target, &other, 0, &binding),
                  TDXSIM_TDX_SERVTD_INFO_HASH_MISMATCH);
    assert_status(host->sim, service_td_bind(&target, &other, TDXSIM_SERVTD_IGNORE_MRTD, &binding),
                  TDXSIM_TDX_SERVTD_ATTR_MISMATCH);
    assert_status(host->sim, service_td_bind(&target, &service, 0, &binding), OK);
    assert_int_equal(read_field(&binding, TDXSIM_MD_TD_SERVTD_NUM).r8, 1);
}

static void a_binding_cannot_be_replaced_by_a_prebinding(void **state)
{
    struct host *host = boot(state);
    const struct raw_td service = service_td_create(host, 1);
    const struct raw_td target = raw_td_create(host, 0);
    const uint8_t hash[TDXSIM_MEASUREMENT_SIZE] = {1};
    struct binding binding;

    assert_status(host->sim, service_td_bind(&target, &service, 0, &binding), OK);
    assert_status(host->sim, prebind(&target, hash, 0), TDXSIM_TDX_SERVTD_BOUND);
}

static void rebinding_hands_the_target_to_a_twin(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct side *side = &rig->from;
    const struct raw_td twin = service_td_create(&side->host, 1);
    const struct raw_td stranger = service_td_create(&side->host, 2);
    const uint64_t hash = raw_td_field(&side->td, TDXSIM_MD_TD_SERVTD_HASH);
    struct binding binding;

    assert_from(rig, service_td_bind(&side->td, &stranger, 0, &binding),
                TDXSIM_TDX_SERVTD_INFO_HASH_MISMATCH);
    assert_int_equal(read_field(&side->binding, TDXSIM_MD_TD_ATTRIBUTES).rax, OK);

    assert_from(rig, service_td_bind(&side->td, &twin, 0, &binding), OK);
    assert_true(read_field(&binding, TDXSIM_MD_TD_ATTRIBUTES).r8 & TDXSIM_ATTR_MIGRATABLE);
    assert_cross_td_exit(&side->binding, side->td.tdr, TDXSIM_TDX_SERVTD_UUID_MISMATCH);
    assert_int_equal(raw_td_field(&side->td, TDXSIM_MD_TD_SERVTD_HASH), hash);
}

static void extending_an_rtmr_breaks_a_binding_that_heeds_it(void **state)
{
    struct host *host = boot(state);
    const struct raw_td service = service_td_create(host, 1);
    const struct raw_td strict = raw_td_create(host, 0);
    const struct raw_td lenient = raw_td_create(host, 0);
    struct binding bindings[2];

    assert_status(host->sim,
                  service_td_bind(&strict, &service, TDXSIM_SERVTD_IGNORE_RTMR(1), &bindings[0]),
                  OK);
    assert_status(host->sim,
                  service_td_bind(&lenient, &service, TDXSIM_SERVTD_IGNORE_RTMR(2), &bindings[1]),
                  OK);
    assert_int_equal(
        guest_call(&service, REGS(.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = GPA(0), .rdx = 2)).rax,
        OK);

    assert_cross_td_exit(&bindings[0], strict.tdr, TDXSIM_TDX_SERVTD_INFO_HASH_MISMATCH);
    assert_int_equal(read_field(&bindings[1], TDXSIM_MD_TD_ATTRIBUTES).rax, OK);
}

static void a_target_that_is_gone_is_a_cross_td_exit(void **state)
{
    struct host *host = boot(state);
    const struct raw_td service = service_td_create(host, 1);
    const struct raw_td target = raw_td_create(host, 0);
    const uint64_t free_page = host_page(host);
    struct binding binding;

    assert_status(host->sim, service_td_bind(&target, &service, 0, &binding), OK);
    MUST(host, .rax = TDXSIM_TDH_MNG_VPFLUSHDONE, .rcx = target.tdr);
    assert_cross_td_exit(&binding, target.tdr, TDXSIM_TDX_TD_KEYS_NOT_CONFIGURED);

    binding.handle += free_page - target.tdr;
    assert_cross_td_exit(&binding, free_page,
                         TDXSIM_TDX_PAGE_METADATA_INCORRECT | TDXSIM_OPERAND_TDR);
}

static void a_handle_to_an_unbound_td_is_a_cross_td_exit(void **state)
{
    struct rig *rig = RIG(state, 0);
    const struct raw_td unbound = service_td_create(&rig->from.host, 1);
    struct binding forged = rig->from.binding;

    forged.handle += unbound.tdr - rig->from.td.tdr;
    assert_int_equal(read_field(&forged, TDXSIM_MD_TD_ATTRIBUTES).rax,
                     TDXSIM_TDX_TARGET_UUID_MISMATCH);
    for (unsigned i = 0; i < 4; i++)
        forged.uuid[i] = raw_td_field(&unbound, TDXSIM_MD_TD_TD_UUID + i);
    assert_cross_td_exit(&forged, unbound.tdr, TDXSIM_TDX_SERVTD_NOT_BOUND);
}

static void an_import_tells_the_service_td_the_new_uuid(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct binding *binding = &rig->to.binding;

    rig_start(rig);

    const struct tdxsim_regs out = read_field(binding, TDXSIM_MD_TD_ATTRIBUTES);
    assert_int_equal(out.rax, TDXSIM_TDX_TARGET_UUID_UPDATED);
    memcpy(binding->uuid, &out.gpr[10], sizeof(binding->uuid));
    assert_memory_equal(binding->uuid, rig->from.binding.uuid, sizeof(binding->uuid));
    assert_int_equal(read_field(binding, TDXSIM_MD_TD_ATTRIBUTES).rax, OK);
}

static void only_the_service_td_sees_the_keys_and_it_cannot_change_the_rest(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct side *side = &rig->from;
    struct tdxsim_regs write = binding_call(&side->binding, TDXSIM_MD_TD_ATTRIBUTES);
    uint64_t again[4];

    assert_from(rig,
                SEAMCALL(side->host.sim, 0, .rax = TDXSIM_TDH_MNG_RD, .rcx = side->td.tdr,
                         .rdx = TDXSIM_MD_TD_MIG_ENC_KEY)
                    .rax,
                TDXSIM_TDX_METADATA_FIELD_NOT_READABLE);
    binding_get_key(&side->binding, again);
    assert_memory_not_equal(again, rig->key, sizeof(again));

    write.rax = TDXSIM_TDG_SERVTD_WR;
    assert_int_equal(guest_call(&side->migtd, &write).rax, TDXSIM_TDX_METADATA_FIELD_NOT_WRITABLE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(the_targets_report_measures_its_binding),
        RIG_TEST(a_finalised_td_takes_no_first_binding),
        RIG_TEST(a_prebinding_admits_only_the_td_that_it_describes),
        RIG_TEST(a_binding_cannot_be_replaced_by_a_prebinding),
        RIG_TEST(rebinding_hands_the_target_to_a_twin),
        RIG_TEST(extending_an_rtmr_breaks_a_binding_that_heeds_it),
        RIG_TEST(a_target_that_is_gone_is_a_cross_td_exit),
        RIG_TEST(a_handle_to_an_unbound_td_is_a_cross_td_exit),
        RIG_TEST(an_import_tells_the_service_td_the_new_uuid),
        RIG_TEST(only_the_service_td_sees_the_keys_and_it_cannot_change_the_rest),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
