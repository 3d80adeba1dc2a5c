/* The extensions that rest on a TD's identity: seal keys, TD signing and the version 2 report. */
#include <openssl/sha.h>

#include "signer.h"

#define BOTH (TDXSIM_EXT_SEALING | TDXSIM_EXT_TD_SIGNING)

#define TD_CTLS_ENABLE_HW_KEYS 0x10U

#define INVALID(operand) (TDXSIM_TDX_OPERAND_INVALID | TDXSIM_OPERAND_##operand)

#define REQUEST(...)                                                                               \
    (&(struct tdxsim_tdkeyrequest){.keysize_bitmap = TDXSIM_KEYSIZE_128, __VA_ARGS__})
#define IDENTITY(...) (&(struct tdxsim_tdsig_body){.type = TDXSIM_TDSIG_IDENTITY, __VA_ARGS__})

struct key {
    uint8_t bytes[TDXSIM_SEAL_KEY_BUFFER];
};

static bool same(struct key a, struct key b)
{
    return memcmp(&a, &b, sizeof(a)) == 0;
}

static struct world *boot(void **state, uint32_t extensions, uint64_t seed)
{
    struct world *w = *state;

    world_destroy(w);
    *w = world_boot(&TDXSIM_CONFIG(.extensions = extensions, .seed = seed));
    return w;
}

static struct tdxsim_td_params sealing_params(struct world *w)
{
    struct tdxsim_td_params params;

    assert_ok(w->sim,
              tdxsim_td_params(w->vmm, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_SEALING),
                               &params));
    return params;
}

/* Replaces the TD on LP 0, if there is one, by a new one. `firmware` goes into its MRTD. */
static void run_td(struct world *w, struct tdxsim_td_params params, const char *firmware)
{
    if (w->td) {
        world_leave(w, 0);
        assert_ok(w->sim, tdxsim_td_destroy(w->td));
    }
    assert_ok(w->sim, tdxsim_td_create(w->vmm, &TDXSIM_TD_CONFIG(.params = &params), &w->td));
    assert_ok(w->sim, tdxsim_td_add(w->td, 0, firmware, strlen(firmware), true));
    assert_ok(w->sim, tdxsim_td_add(w->td, WORLD_GPA, NULL, 4 * SIZE_4K, false));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    world_enter(w, 0, 0);
}

static struct world *start(void **state, uint64_t seed)
{
    struct world *w = boot(state, BOTH, seed);

    run_td(w, sealing_params(w), "firmware");
    return w;
}

static struct tdxsim_regs ask(struct world *w, const struct tdxsim_tdkeyrequest *request,
                              unsigned requestor)
{
    guest_store(w, IN_GPA, request, sizeof(*request));
    return GUEST(w, MR_KEY_GET, .rcx = IN_GPA, .rdx = OUT_GPA, .r8 = requestor);
}

static struct key key_for(struct world *w, const struct tdxsim_tdkeyrequest *request,
                          unsigned requestor)
{
    struct tdxsim_regs regs = ask(w, request, requestor);
    struct key key;

    assert_works(w, regs);
    assert_int_equal(regs.r9, 128);
    guest_load(w, OUT_GPA, &key, sizeof(key));
    return key;
}

static void assign(struct world *w, enum signer signer, const struct tdxsim_tdsig_body *body)
{
    struct tdxsim_tdsigstruct identity = sign_body(signer, body);

    assert_works(w, present(w, &identity, NULL));
}

static struct tdxsim_tdreport_v2 large_report(struct world *w)
{
    struct tdxsim_tdreport_v2 report;

    guest_report(w);
    guest_load(w, OUT_GPA, &report, sizeof(report));
    return report;
}

static void both_are_off_by_default(void **state)
{
    struct world *w = boot(state, 0, 0);
    struct tdxsim_td_params params = sealing_params(w);
    struct tdxsim_td *td = NULL;

    assert_result(w->sim, tdxsim_td_create(w->vmm, &TDXSIM_TD_CONFIG(.params = &params), &td),
                  TDXSIM_E_CALL);
    params.config_flags = 0;
    params.mrconfigsvn = 1;
    assert_result(w->sim, tdxsim_td_create(w->vmm, &TDXSIM_TD_CONFIG(.params = &params), &td),
                  TDXSIM_E_CALL);

    add_td(w, NULL);
    world_enter(w, 0, 0);
    assert_gives(w, ask(w, REQUEST(), 0), INVALID(RAX));
    assert_gives(w, GUEST(w, MR_ASSIGNSVNS, .rcx = IN_GPA), INVALID(RAX));
}

static void a_td_needs_the_flag_or_asks_for_keys_itself(void **state)
{
    struct world *w = boot(state, TDXSIM_EXT_SEALING, 0);

    add_td(w, NULL);
    world_enter(w, 0, 0);
    assert_gives(w, ask(w, REQUEST(), 0), TDXSIM_TDX_MR_KEY_GET_NOT_SUPPORTED);
    assert_works(w, GUEST(w, VM_WR, .rdx = TDXSIM_MD_TD_TD_CTLS, .r8 = TD_CTLS_ENABLE_HW_KEYS,
                          .r9 = TD_CTLS_ENABLE_HW_KEYS));

    struct key key = key_for(w, REQUEST(), 0);
    assert_false(same(key, (struct key){0}));
    assert_memory_equal(key.bytes + 16, (uint8_t[16]){0}, 16);
}

static void a_key_is_the_same_for_a_seed_and_differs_between_seeds(void **state)
{
    const struct tdxsim_tdkeyrequest *request = REQUEST(.policy = TDXSIM_POLICY_MRTD);
    struct key first = key_for(start(state, 7), request, 0);
    struct world *w = start(state, 7);

    run_td(w, sealing_params(w), "firmware");
    assert_true(same(first, key_for(w, request, 0)));
    assert_false(same(first, key_for(start(state, 8), request, 0)));
}

enum part {
    MRTD,
    MROWNER,
    MRCONFIGID,
    MROWNERCONFIG,
    RTMR0,
    ATTRIBUTES = RTMR0 + 4,
    XFAM,
    PARTS
};

/* A TD like the usual one but for one part of its identity. */
static void run_variant(struct world *w, enum part part)
{
    struct tdxsim_td_params params = sealing_params(w);

    params.mrowner[47] = part == MROWNER;
    params.mrconfigid[47] = part == MRCONFIGID;
    params.mrownerconfig[47] = part == MROWNERCONFIG;
    params.attributes |= part == ATTRIBUTES ? TDXSIM_ATTR_DEBUG : 0;
    params.xfam ^= part == XFAM ? TDXSIM_XFAM_AVX : 0;
    run_td(w, params, part == MRTD ? "other firmware" : "firmware");
    if (part >= RTMR0 && part < ATTRIBUTES)
        assert_works(w, GUEST(w, MR_RTMR_EXTEND, .rcx = IDENTITY_GPA, .rdx = part - RTMR0));
}

static uint64_t policy_bit(enum part part)
{
    if (part >= ATTRIBUTES)
        return 0;
    return part < RTMR0 ? UINT64_C(1) << part : TDXSIM_POLICY_RTMR(part - RTMR0);
}

static struct key key_bound_to(struct world *w, enum part part)
{
    return key_for(w,
                   REQUEST(.policy = policy_bit(part),
                           .attributes_mask = part == ATTRIBUTES ? TDXSIM_ATTR_DEBUG : 0,
                           .xfam_mask = part == XFAM ? TDXSIM_XFAM_AVX : 0),
                   0);
}

static void a_key_changes_with_each_selected_measurement_and_no_other(void **state)
{
    struct world *w = start(state, 0);
    struct key usual[PARTS];

    for (enum part bound = 0; bound < PARTS; bound++)
        usual[bound] = key_bound_to(w, bound);
    for (enum part changed = 0; changed < PARTS; changed++) {
        run_variant(w, changed);
        for (enum part bound = 0; bound < PARTS; bound++)
            assert_int_equal(same(usual[bound], key_bound_to(w, bound)), bound != changed);
    }
}

static void a_key_changes_with_the_name_salt_and_requestor(void **state)
{
    struct world *w = start(state, 0);
    struct key plain = key_for(w, REQUEST(), 0);

    assert_false(same(plain, key_for(w, REQUEST(.sw_keyname = 1), 0)));
    assert_false(same(plain, key_for(w, REQUEST(.salt[31] = 1), 0)));
    assert_false(same(plain, key_for(w, REQUEST(), 3)));
}

static void a_newer_module_opens_what_an_older_one_sealed_but_not_the_reverse(void **state)
{
    struct world *w = start(state, 0);
    const struct tdxsim_tdkeyrequest *old = REQUEST(.tee_tcb_svn = {3, 1});
    const struct tdxsim_tdkeyrequest *new = REQUEST(.tee_tcb_svn = {4, 1});
    struct key sealed = key_for(w, old, 0);

    assert_gives(w, ask(w, new, 0), TDXSIM_TDX_SVN_INVALID);
    world_leave(w, 0);
    assert_ok(w->sim, update_to(w, NULL, NULL));
    world_enter(w, 0, 0);
    assert_gives(w, ask(w, new, 0), TDXSIM_TDX_SVN_INVALID); /* It once ran on the old one. */

    run_td(w, sealing_params(w), "firmware");
    assert_true(same(sealed, key_for(w, old, 0)));
    assert_false(same(sealed, key_for(w, new, 0)));
}

static void a_malformed_request_is_refused(void **state)
{
    struct world *w = start(state, 0);

    assert_gives(w, ask(w, REQUEST(.keyname = 1), 0), INVALID(KEYNAME));
    assert_gives(w, ask(w, &(struct tdxsim_tdkeyrequest){.keysize_bitmap = TDXSIM_KEYSIZE_256}, 0),
                 INVALID(KEYSIZE_BITMAP));
    assert_gives(w, ask(w, REQUEST(.policy = 0x10), 0), INVALID(RCX));
    assert_gives(w, ask(w, REQUEST(.reserved_1[25] = 1), 0), INVALID(RCX));
    assert_gives(w, ask(w, REQUEST(), 4), INVALID(R8));
    assert_gives(w, ask(w, REQUEST(.cpusvn[0] = 0xff), 0), TDXSIM_TDX_SVN_INVALID);
    assert_gives(w, GUEST(w, MR_KEY_GET, .rcx = IN_GPA, .rdx = OUT_GPA + 16), INVALID(RDX));
}

static void a_signed_td_reports_its_signer_under_the_mac(void **state)
{
    struct world *w = boot(state, BOTH, 0);
    struct tdxsim_td_params params = sealing_params(w);
    uint8_t hash[TDXSIM_MEASUREMENT_SIZE];

    params.mrconfigsvn = 2;
    params.mrownerconfigsvn = 3;
    run_td(w, params, "firmware");
    assert_int_equal(guest_report(w).reportmac.version, 0);
    assign(w, VENDOR, IDENTITY(.isvsvn = 5, .prodid = "product"));

    struct tdxsim_tdreport_v2 report = large_report(w);
    assert_int_equal(report.reportmac.version, 2);
    signer_name(VENDOR, hash);
    assert_memory_equal(report.signer.mrsigner, hash, sizeof(hash));
    assert_memory_equal(report.signer.mrsigroot, hash, sizeof(hash));
    assert_string_equal(report.signer.prodid, "product");
    assert_int_equal(report.signer.isvsvn, 5);
    assert_int_equal(report.signer.mrconfigsvn, 2);
    assert_int_equal(report.signer.mrownerconfigsvn, 3);

    SHA384((const uint8_t *)&report + 512, 768, hash);
    assert_memory_equal(report.reportmac.tee_info_hash, hash, sizeof(hash));
    assert_works(w, GUEST(w, MR_VERIFYREPORT, .rcx = OUT_GPA));
    assert_gives(w, GUEST(w, MR_REPORT, .rcx = OUT_GPA + 1024, .rdx = IN_GPA), INVALID(RCX));
}

static void a_td_must_match_each_selected_reference(void **state)
{
    struct world *w = start(state, 0);
    struct tdxsim_tdinfo own = guest_report(w).tdinfo;
    struct tdxsim_tdsig_body body = {
        .type = TDXSIM_TDSIG_IDENTITY,
        .attributes = own.attributes,
        .attributes_mask = UINT64_MAX,
        .xfam = own.xfam,
        .xfam_mask = UINT64_MAX,
    };

    memcpy(body.mrtd, own.mrtd, sizeof(own.mrtd));
    for (enum part part = 0; part < PARTS; part++)
        body.policy |= policy_bit(part);

    struct tdxsim_tdsigstruct identity = sign_body(VENDOR, &body);
    for (enum part changed = 0; changed < PARTS; changed++) {
        run_variant(w, changed);
        assert_gives(w, present(w, &identity, NULL), INVALID(RCX));
        assert_contains(tdxsim_why(w->sim), "differs");
    }
    run_variant(w, PARTS);
    assert_works(w, present(w, &identity, NULL));
    assert_gives(w, present(w, &identity, NULL), INVALID(RAX));
}

static void a_structure_that_changed_after_signing_is_refused(void **state)
{
    struct world *w = start(state, 0);
    const struct tdxsim_tdsigstruct good = sign_body(VENDOR, IDENTITY());

    for (size_t at = 0; at < sizeof(good); at += 37) {
        struct tdxsim_tdsigstruct bad = good;

        ((uint8_t *)&bad)[at] ^= 1;
        assert_gives(w, present(w, &bad, NULL), INVALID(RCX));
    }
    assert_gives(w, present(w, &(struct tdxsim_tdsigstruct){.body = good.body}, NULL),
                 INVALID(RCX));
    assert_int_equal(guest_report(w).reportmac.version, 0);
}

static void a_root_vouches_only_for_the_key_that_it_names(void **state)
{
    struct world *w = start(state, 0);
    struct tdxsim_tdsig_body body = {.type = TDXSIM_TDSIG_ENDORSEMENT};
    struct tdxsim_tdsigstruct identity = sign_body(VENDOR, IDENTITY());
    struct tdxsim_tdsigstruct endorsement = sign_body(ROOT, &body);
    uint8_t root[TDXSIM_MEASUREMENT_SIZE];

    assert_gives(w, present(w, &identity, &endorsement), INVALID(RDX));
    signer_name(VENDOR, body.delegate);
    endorsement = sign_body(ROOT, &body);
    assert_gives(w, present(w, &endorsement, NULL), INVALID(RCX));
    assert_works(w, present(w, &identity, &endorsement));

    struct tdxsim_tdreport_v2 report = large_report(w);
    signer_name(ROOT, root);
    assert_memory_equal(report.signer.mrsigroot, root, sizeof(root));
    assert_memory_equal(report.signer.mrsigner, body.delegate, sizeof(root));
}

static void a_key_bound_to_the_signer_outlives_the_firmware(void **state)
{
    const uint64_t policy = TDXSIM_POLICY_MRSIGNER | TDXSIM_POLICY_PRODID;
    const struct tdxsim_tdkeyrequest *first = REQUEST(.policy = policy, .isvsvn = 1);
    struct world *w = start(state, 0);

    assign(w, VENDOR, IDENTITY(.isvsvn = 1));
    struct key sealed = key_for(w, first, 0);
    assert_gives(w, ask(w, REQUEST(.policy = policy, .isvsvn = 2), 0), TDXSIM_TDX_SVN_INVALID);

    run_variant(w, MRTD);
    assign(w, VENDOR, IDENTITY(.isvsvn = 2));
    assert_true(same(sealed, key_for(w, first, 0)));
    assert_false(same(sealed, key_for(w, REQUEST(.policy = policy, .isvsvn = 2), 0)));

    run_variant(w, PARTS);
    assign(w, ROOT, IDENTITY(.isvsvn = 1));
    assert_false(same(sealed, key_for(w, first, 0)));
    run_variant(w, PARTS);
    assign(w, VENDOR, IDENTITY(.isvsvn = 1, .prodid = "another"));
    assert_false(same(sealed, key_for(w, first, 0)));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(both_are_off_by_default),
        TEST(a_td_needs_the_flag_or_asks_for_keys_itself),
        TEST(a_key_is_the_same_for_a_seed_and_differs_between_seeds),
        TEST(a_key_changes_with_each_selected_measurement_and_no_other),
        TEST(a_key_changes_with_the_name_salt_and_requestor),
        TEST(a_newer_module_opens_what_an_older_one_sealed_but_not_the_reverse),
        TEST(a_malformed_request_is_refused),
        TEST(a_signed_td_reports_its_signer_under_the_mac),
        TEST(a_td_must_match_each_selected_reference),
        TEST(a_structure_that_changed_after_signing_is_refused),
        TEST(a_root_vouches_only_for_the_key_that_it_names),
        TEST(a_key_bound_to_the_signer_outlives_the_firmware),
    };

    return cmocka_run_group_tests(tests, NULL, free_signers);
}
