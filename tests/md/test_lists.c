/* Metadata lists out of one TD and into another, whole and damaged. The TDs are bare structs. */
#include <string.h>

#include "module/md/field_id.h"
#include "module/state.h"
#include "module/td.h"
#include "sim/platform.h"
#include "sim/splitmix.h"
#include "support/support.h"

#define TSC_HZ 2000000000

struct bare_td {
    struct tdr tdr;
    struct tdcs tdcs;
    struct td td;
    struct md_view view;
};

static struct {
    struct tdxsim *sim;
    struct module_global global;
    struct call call;
    struct bare_td source, target;
    uint64_t list[MD_LIST_WORDS];
    struct md_import import;
} rig;

static void bare_td_init(struct bare_td *bare)
{
    memset(bare, 0, sizeof(*bare));
    bare->tdcs.tsc_frequency = 40;
    bare->td = (struct td){.tdr = &bare->tdr, .tdcs = &bare->tdcs};
    bare->view = (struct md_view){TDXSIM_SCOPE_TD, TDXSIM_ACTOR_MUTABLE, &bare->td};
}

static int create_platform(void **state)
{
    (void)state;
    if (tdxsim_create(NULL, &rig.sim, NULL) != TDXSIM_OK)
        return -1;

    struct lp *lp = &rig.sim->machine->lps[0];
    rig.global.caps.tsc_hz = TSC_HZ;
    rig.call = (struct call){.lp = lp, .hw = hw_context(lp), .global = &rig.global};
    return 0;
}

static int destroy_platform(void **state)
{
    (void)state;
    tdxsim_destroy(rig.sim);
    return 0;
}

static int export_source(void **state)
{
    uint64_t id = MD_NO_FIELD;

    (void)state;
    bare_td_init(&rig.source);
    bare_td_init(&rig.target);
    rig.source.tdcs.hp_lock_timeout = TSC_HZ / 2;
    rig.source.tdcs.vm_ctls[3] = 1;
    rig.source.tdcs.import_count = 7;
    rig.source.tdcs.mig_epoch = 9;
    memset(rig.source.tdcs.rtmr, 0x5a, sizeof(rig.source.tdcs.rtmr));
    return md_dump_list(&rig.call, &rig.source.view, &id, rig.list) == TDX_SUCCESS ? 0 : -1;
}

static tdx_status import(bool last)
{
    rig.import.next = MD_NO_FIELD;
    return md_import_list(&rig.call, &rig.target.view, rig.list, last, &rig.import);
}

static size_t list_words(void)
{
    return field_get(rig.list[0], LIST_BYTES) / sizeof(uint64_t);
}

static uint64_t *sequence(uint64_t id)
{
    for (size_t i = 1; i < list_words(); i++) {
        if (ids_agree(rig.list[i], id, ~(ID_LAST_ELEMENT | ID_LAST_FIELD)))
            return &rig.list[i];
    }
    fail_msg("no sequence starts with that field");
    return rig.list;
}

static void drop_sequence(uint64_t id)
{
    uint64_t *header = sequence(id);
    size_t words =
        1 + (field_get(*header, ID_LAST_FIELD) + 1) * (field_get(*header, ID_LAST_ELEMENT) + 1);

    memmove(header, header + words, (list_words() - (header - rig.list) - words) * 8);
    rig.list[0] -= field_set(words * 8, LIST_SEQUENCES, 1);
}

static void mutable_state_arrives_and_the_rest_stays_behind(void **state)
{
    (void)state;
    assert_int_equal(import(true), TDX_SUCCESS);
    assert_int_equal(rig.import.next, MD_NO_FIELD);
    assert_int_equal(rig.target.tdcs.hp_lock_timeout, TSC_HZ / 2);
    assert_int_equal(rig.target.tdcs.vm_ctls[3], 1);
    assert_int_equal(rig.target.tdcs.import_count, 7);
    assert_memory_equal(rig.target.tdcs.rtmr, rig.source.tdcs.rtmr, sizeof(rig.source.tdcs.rtmr));
    assert_int_equal(rig.target.tdcs.mig_epoch, 0);
}

static void neighbouring_fields_share_a_sequence(void **state)
{
    const uint64_t *header = sequence(TDXSIM_MD_TD_NOTIFY_ENABLES);

    (void)state;
    assert_int_equal(field_get(*header, ID_LAST_FIELD), 5);
    assert_int_equal(header[2], 500000); /* HP_LOCK_TIMEOUT, in microseconds */
    assert_int_equal(*sequence(TDXSIM_MD_TD_RTMR), 0x131000D700000040);
}

static void only_optional_fields_may_be_left_out(void **state)
{
    (void)state;
    drop_sequence(TDXSIM_MD_TD_TD_CTLS);
    assert_int_equal(import(true), TDX_SUCCESS);

    drop_sequence(TDXSIM_MD_TD_RTMR);
    assert_int_equal(import(true), TDX_REQUIRED_METADATA_FIELD_MISSING);
    assert_int_equal(rig.import.culprit, TDXSIM_MD_TD_RTMR);
}

static void a_later_list_may_bring_what_is_missing(void **state)
{
    (void)state;
    drop_sequence(TDXSIM_MD_TD_SERVTD_BINDINGS_TABLE);
    drop_sequence(TDXSIM_MD_TD_IMPORT_COUNT);
    assert_int_equal(import(true), TDX_REQUIRED_METADATA_FIELD_MISSING);
    assert_int_equal(import(false), TDX_SUCCESS);

    const uint64_t rest[MD_LIST_WORDS] = {0x10018, TDXSIM_MD_TD_IMPORT_COUNT, 3};
    assert_int_equal(md_import_list(&rig.call, &rig.target.view, rest, true, &rig.import),
                     TDX_SUCCESS);
    assert_int_equal(rig.target.tdcs.import_count, 3);
}

static void a_refused_value_names_its_field_and_sequence(void **state)
{
    (void)state;
    sequence(TDXSIM_MD_TD_TD_CTLS)[1] = TD_CTLS_REDUCE_VE;
    assert_int_equal(import(true), TDX_METADATA_FIELD_VALUE_NOT_VALID | 2);
    assert_int_equal(rig.import.culprit, TDXSIM_MD_TD_TD_CTLS);
    assert_int_equal(rig.import.next, MD_NO_FIELD);
}

static void malformed_headers_are_told_apart(void **state)
{
    const uint64_t header = rig.list[0];
    uint64_t *second = sequence(TDXSIM_MD_TD_NOTIFY_ENABLES);

    (void)state;
    rig.list[0] = header | BIT(40);
    assert_int_equal(import(true), TDX_INVALID_METADATA_LIST_HEADER | 0xFFFF);
    rig.list[0] = field_set(header, LIST_BYTES, PAGE_BYTES + 1);
    assert_int_equal(import(true), TDX_METADATA_LIST_OVERFLOW | 0xFFFF);
    rig.list[0] = field_set(header, LIST_BYTES, 5 * 8);
    assert_int_equal(import(true), TDX_METADATA_LIST_OVERFLOW | 0xFFFF0001);
    assert_int_equal(rig.import.culprit, TDXSIM_MD_TD_HP_LOCK_TIMEOUT);

    rig.list[0] = header;
    *second ^= BIT(62);
    assert_int_equal(import(true), TDX_METADATA_FIELD_ID_INCORRECT | 0xFFFF0001);
    *second ^= BIT(62) | BIT(32);
    assert_int_equal(import(true), TDX_METADATA_FIELD_ID_INCORRECT | 1);
    assert_int_equal(rig.import.culprit, *second);
}

static void a_damaged_list_reaches_no_field_that_does_not_migrate(void **state)
{
    uint64_t seed = 1;
    unsigned refused = 0;

    for (unsigned round = 0; round < 3000; round++) {
        assert_int_equal(export_source(state), 0);
        for (unsigned flips = 1 + round % 4; flips > 0; flips--) {
            uint64_t random = splitmix_next(&seed);

            rig.list[(random >> 6) % 16] ^= BIT(random % 64);
        }
        refused += import(true) != TDX_SUCCESS;
        assert_int_equal(rig.target.tdcs.attributes | rig.target.tdcs.config_flags, 0);
        assert_int_equal(rig.target.tdcs.tsc_frequency, 40);
        assert_int_equal(rig.target.tdcs.vm_ctls[0] & ~UINT64_C(0xf), 0);
    }
    assert_in_range(refused, 1000, 2900);
}

#define TEST(name) cmocka_unit_test_setup(name, export_source)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(mutable_state_arrives_and_the_rest_stays_behind),
        TEST(neighbouring_fields_share_a_sequence),
        TEST(only_optional_fields_may_be_left_out),
        TEST(a_later_list_may_bring_what_is_missing),
        TEST(a_refused_value_names_its_field_and_sequence),
        TEST(malformed_headers_are_told_apart),
        TEST(a_damaged_list_reaches_no_field_that_does_not_migrate),
    };

    return cmocka_run_group_tests(tests, create_platform, destroy_platform);
}
