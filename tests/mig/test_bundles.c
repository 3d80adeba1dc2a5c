/* The wire format, and bundles that are altered, replayed, reordered, dropped or foreign. */
#include <openssl/evp.h>
#include <string.h>

#include "mig/rig.h"

#define OK           TDXSIM_TDX_SUCCESS
#define BAD_PAGE_MAC (TDXSIM_TDX_INVALID_PAGE_MAC | TDXSIM_OPERAND_GPA_LIST_ENTRY)
#define AAD_BYTES    offsetof(struct tdxsim_mbmd, mac)

/* ---- The format, against libcrypto ---- */

struct message {
    uint64_t iv_counter;
    uint16_t stream;
    const void *aad;
    size_t aad_size;
    void *text; /* Changed in place. */
    size_t text_size;
    uint8_t *mac;
};

/* Returns whether the MAC is right; an encryption makes it so. */
static bool run_gcm(const struct rig *rig, bool encrypt, const struct message *m)
{
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    uint8_t iv[12] = {0};
    int size;

    memcpy(iv, &m->iv_counter, sizeof(m->iv_counter));
    memcpy(iv + sizeof(m->iv_counter), &m->stream, sizeof(m->stream));
    EVP_CipherInit_ex(context, EVP_aes_256_gcm(), NULL, (const uint8_t *)rig->key, iv, encrypt);
    EVP_CipherUpdate(context, NULL, &size, m->aad, (int)m->aad_size);
    EVP_CipherUpdate(context, m->text, &size, m->text, (int)m->text_size);
    if (!encrypt)
        EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TDXSIM_MIG_MAC_SIZE, m->mac);

    const bool right = EVP_CipherFinal_ex(context, iv, &size) > 0;
    if (encrypt)
        EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TDXSIM_MIG_MAC_SIZE, m->mac);
    EVP_CIPHER_CTX_free(context);
    return right;
}

/* The message of the MBMD, with `pages` pages of state. */
static bool run_gcm_on_head(const struct rig *rig, bool encrypt, struct bundle *bundle,
                            unsigned pages)
{
    struct tdxsim_mbmd aad = bundle->mbmd;

    aad.iv_counter = aad.migs_index = 0;
    return run_gcm(rig, encrypt,
                   &(struct message){bundle->mbmd.iv_counter, bundle->mbmd.migs_index, &aad,
                                     AAD_BYTES, bundle->pages, pages * PAGE, bundle->mbmd.mac});
}

static struct bundle *export_immutable(struct rig *rig)
{
    struct bundle *bundle = &rig->bundles[0];

    assert_from(
        rig,
        side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_IMMUTABLE, rig->from.td.tdr, bundle),
        OK);
    return bundle;
}

static uint64_t import_immutable(struct rig *rig, const struct bundle *bundle)
{
    return side_import_state(&rig->to, TDXSIM_TDH_IMPORT_STATE_IMMUTABLE, rig->to.td.tdr, bundle);
}

/* Where a field's sequence starts, in a bundle that has been decrypted. */
static uint8_t *find_sequence(struct bundle *bundle, uint64_t field)
{
    const uint64_t identity = UINT64_C(0x3f70000000ffffff);
    uint8_t *bytes = (uint8_t *)bundle->pages;

    for (size_t at = 0; at < bundle->count * PAGE; at += sizeof(field)) {
        uint64_t word;

        memcpy(&word, bytes + at, sizeof(word));
        if (((word ^ field) & identity) == 0)
            return bytes + at;
    }
    fail_msg("the bundle has no such field");
    return bytes;
}

static void state_is_one_aes_gcm_message_however_often_it_is_interrupted(void **state)
{
    struct rig *rig = RIG(state, 0);
    uint64_t attributes;

    rig->from.interrupted = true;

    struct bundle *bundle = export_immutable(rig);
    assert_int_equal(rig->from.lanes[0].resumptions, bundle->count - 1);
    assert_int_equal(bundle->mbmd.mb_type, TDXSIM_MB_IMMUTABLE_STATE);
    assert_int_equal(bundle->mbmd.num_f_migs, MAX_STREAMS);
    assert_true(run_gcm_on_head(rig, false, bundle, bundle->count));
    memcpy(&attributes, find_sequence(bundle, TDXSIM_MD_TD_ATTRIBUTES) + 8, sizeof(attributes));
    assert_int_equal(attributes, TDXSIM_ATTR_MIGRATABLE | TDXSIM_ATTR_SEPT_VE_DISABLE);
}

static void each_page_is_an_aes_gcm_message(void **state)
{
    struct rig *rig = RIG(state, .pages = MAX_ENTRIES);
    struct bundle *bundle = list_pages(&rig->bundles[0], TDXSIM_GPA_OP_MIGRATE, 0, MAX_ENTRIES);

    rig_start(rig);
    rig_pause(rig);
    assert_from(rig, side_export_mem(&rig->from, 2, bundle), OK);
    assert_to(rig, side_import_mem(&rig->to, bundle), OK);

    assert_int_equal(bundle->mbmd.num_gpas, MAX_ENTRIES);
    assert_true(run_gcm_on_head(rig, false, bundle, 0));
    for (unsigned i = 0; i < MAX_ENTRIES; i++) {
        assert_true(
            run_gcm(rig, false,
                    &(struct message){bundle->mbmd.iv_counter + 1 + i, 2, &bundle->entries[i], 8,
                                      bundle->pages[i], PAGE, bundle->macs[i]}));
        assert_int_equal(bundle->pages[i][PAGE - 1], (uint8_t)(i + 1));
    }
}

static void authentic_state_is_still_checked(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = export_immutable(rig);

    assert_true(run_gcm_on_head(rig, false, bundle, bundle->count));
    find_sequence(bundle, TDXSIM_MD_TD_ATTRIBUTES)[8] |= TDXSIM_ATTR_DEBUG;
    run_gcm_on_head(rig, true, bundle, bundle->count);

    struct tdxsim_regs regs =
        import_state_call(&rig->to, TDXSIM_TDH_IMPORT_STATE_IMMUTABLE, rig->to.td.tdr, bundle);
    assert_to(rig, TDXSIM_STATUS_CODE(side_call(&rig->to, 0, &regs)),
              FATAL(TDXSIM_TDX_METADATA_FIELD_VALUE_NOT_VALID));
    assert_int_equal(regs.rcx, TDXSIM_MD_TD_ATTRIBUTES);
}

/* ---- Altered ---- */

static void altered_state_ends_the_import(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = export_immutable(rig);

    bundle->pages[1][0] ^= 0x80;
    assert_to(rig, import_immutable(rig, bundle), FATAL(TDXSIM_TDX_INCORRECT_MBMD_MAC));
    bundle->pages[1][0] ^= 0x80;
    assert_to(rig, import_immutable(rig, bundle),
              TDXSIM_TDX_OP_STATE_INCORRECT | TDXSIM_OP_STATE_FAILED_IMPORT);
}

static void state_that_is_cut_short_ends_the_import(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = &rig->bundles[0];

    rig_start(rig);
    rig_pause(rig);
    assert_from(rig,
                side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_TD, rig->from.td.tdr, bundle),
                OK);
    assert_to(rig, side_import_state(&rig->to, TDXSIM_TDH_IMPORT_STATE_TD, rig->to.td.tdr, bundle),
              OK);
    assert_from(
        rig,
        side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_VP, rig->from.td.tdvpr[0], bundle),
        OK);
    bundle->count--;
    assert_to(rig,
              side_import_state(&rig->to, TDXSIM_TDH_IMPORT_STATE_VP, raw_td_add_vcpu(&rig->to.td),
                                bundle),
              FATAL(TDXSIM_TDX_INCORRECT_MBMD_MAC));
}

static void no_byte_of_a_memory_mbmd_can_change(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_pause(rig);

    struct bundle *bundle = rig_export(rig, 0, 0, 1);
    for (size_t at = 0; at < sizeof(bundle->mbmd); at++) {
        const size_t iv = offsetof(struct tdxsim_mbmd, iv_counter);
        const bool only_mac_tells = at >= AAD_BYTES || (at >= iv && at < iv + sizeof(uint64_t));

        ((uint8_t *)&bundle->mbmd)[at] ^= 1;
        struct tdxsim_regs regs = import_mem_call(&rig->to, 0, bundle);
        assert_to(rig, side_call(&rig->to, 0, &regs),
                  only_mac_tells ? TDXSIM_TDX_INCORRECT_MBMD_MAC : TDXSIM_TDX_INVALID_MBMD);
        ((uint8_t *)&bundle->mbmd)[at] ^= 1;
    }
    assert_to(rig, side_import_mem(&rig->to, bundle), OK);
}

static void alter(struct bundle *bundle, unsigned how)
{
    switch (how) {
    case 0:
        bundle->pages[1][PAGE - 1] ^= 1;
        break;
    case 1:
        bundle->macs[1][0] ^= 1;
        break;
    case 2:
        bundle->entries[1] = TDXSIM_GPA_ENTRY(GPA(9), TDXSIM_GPA_OP_MIGRATE);
        break;
    case 3:
        bundle->entries[1] = TDXSIM_GPA_ENTRY(GPA(1), TDXSIM_GPA_OP_NOP);
        break;
    case 4:
        bundle->entries[1] |= TDXSIM_GPA_ENTRY_PENDING;
        break;
    default: /* A whole authentic entry, out of its place. */
        bundle->entries[1] = bundle->entries[2];
        memcpy(bundle->pages[1], bundle->pages[2], PAGE);
        memcpy(bundle->macs[1], bundle->macs[2], TDXSIM_MIG_MAC_SIZE);
    }
}

static void any_change_to_an_entry_ends_the_import(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct tdxsim *sim = rig->to.host.sim;
    struct tdxsim_snapshot *before;

    rig_start(rig);
    rig_pause(rig);
    rig_export(rig, 0, 0, 3);
    assert_ok(sim, tdxsim_snapshot_take(sim, &before));
    for (unsigned how = 0; how < 6; how++) {
        assert_ok(sim, tdxsim_snapshot_restore(sim, before));
        rig->bundles[1] = rig->bundles[0];
        alter(&rig->bundles[1], how);
        assert_to(rig, side_import_mem(&rig->to, &rig->bundles[1]), FATAL(BAD_PAGE_MAC));
        assert_entry(list_entry(&rig->to, rig->to.lanes[0].gpa_list, 1), NOP, INVALID_PAGE_MAC);
        assert_op_state(&rig->to, FAILED_IMPORT);
        assert_page_state(&rig->to, 1, FREE);
    }
}

static void an_epoch_token_cannot_be_made_a_start_token(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *token = &rig->bundles[0];

    rig_start(rig);
    rig_pause(rig);
    rig_send_state(rig);
    assert_from(rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, 0, token), OK);
    token->mbmd.mig_epoch = TDXSIM_MIG_EPOCH_OUT_OF_ORDER;
    assert_to(rig, take_token(&rig->to, TDXSIM_TDH_IMPORT_TRACK, token),
              FATAL(TDXSIM_TDX_INCORRECT_MBMD_MAC));
    assert_false(raw_td_runs(&rig->to.td));
}

/* ---- Replayed, reordered and dropped ---- */

static void memory_is_taken_once_and_in_turn(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_pause(rig);

    const struct bundle *first = rig_export(rig, 0, 0, 2);
    const struct bundle *second = rig_export(rig, 1, 2, 2);
    assert_to(rig, side_import_mem(&rig->to, second), TDXSIM_TDX_INVALID_MBMD);
    assert_to(rig, side_import_mem(&rig->to, first), OK);
    assert_to(rig, side_import_mem(&rig->to, first), TDXSIM_TDX_INVALID_MBMD);
    assert_to(rig, side_import_mem(&rig->to, second), OK);

    /* The counter starts again in each epoch, which must not reopen the door. */
    rig_next_epoch(rig);
    assert_to(rig, side_import_mem(&rig->to, first), TDXSIM_TDX_INVALID_MBMD);
    rig_finish(rig);
    assert_pages_intact(&rig->to, 0, 4);
}

static void a_bundle_cannot_change_streams(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = list_pages(&rig->bundles[0], TDXSIM_GPA_OP_MIGRATE, 0, 1);

    rig_start(rig);
    rig_pause(rig);
    assert_from(rig, side_export_mem(&rig->from, 1, bundle), OK);

    struct tdxsim_regs regs = import_mem_call(&rig->to, 2, bundle);
    assert_to(rig, side_call(&rig->to, 2, &regs), TDXSIM_TDX_INVALID_MBMD);
    bundle->mbmd.migs_index = 2;
    assert_to(rig, side_import_mem(&rig->to, bundle), TDXSIM_TDX_INCORRECT_MBMD_MAC);
}

static void the_next_token_reveals_a_bundle_dropped_on_any_stream(void **state)
{
    struct rig *rig = RIG(state, 0);
    struct bundle *bundle = list_pages(&rig->bundles[0], TDXSIM_GPA_OP_MIGRATE, 0, 1);

    rig_start(rig);
    rig_pause(rig);
    assert_from(rig, side_export_mem(&rig->from, 1, bundle), OK);
    rig_send_state(rig);
    assert_from(
        rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, TDXSIM_MIG_IN_ORDER_DONE, bundle), OK);
    assert_to(rig, take_token(&rig->to, TDXSIM_TDH_IMPORT_TRACK, bundle),
              FATAL(TDXSIM_TDX_INVALID_MBMD));
}

static void a_replayed_token_ends_the_import(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_next_epoch(rig);
    assert_to(rig, take_token(&rig->to, TDXSIM_TDH_IMPORT_TRACK, &rig->own),
              FATAL(TDXSIM_TDX_INVALID_MBMD));
}

static void a_vcpu_cannot_be_cloned(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_pause(rig);
    rig_send_state(rig);
    assert_from(
        rig,
        side_export_state(&rig->from, TDXSIM_TDH_EXPORT_STATE_VP, rig->from.td.tdvpr[0], &rig->own),
        TDXSIM_TDX_VCPU_ALREADY_EXPORTED);
    assert_to(rig,
              side_import_state(&rig->to, TDXSIM_TDH_IMPORT_STATE_VP, raw_td_add_vcpu(&rig->to.td),
                                &rig->own),
              FATAL(TDXSIM_TDX_INVALID_MBMD));
}

static void a_vcpu_cannot_be_left_behind(void **state)
{
    struct rig *rig = RIG(state, .vcpus = 2);

    rig_start(rig);
    rig_pause(rig);
    rig->from.td.vcpus = 1;
    rig_send_state(rig);
    assert_from(
        rig, make_token(&rig->from, TDXSIM_TDH_EXPORT_TRACK, TDXSIM_MIG_IN_ORDER_DONE, &rig->own),
        OK);
    assert_to(rig, take_token(&rig->to, TDXSIM_TDH_IMPORT_TRACK, &rig->own),
              FATAL(TDXSIM_TDX_SOME_VCPUS_NOT_MIGRATED));
}

/* ---- Of another session ---- */

static void state_of_an_earlier_session_is_refused(void **state)
{
    struct rig *rig = RIG(state, 0);
    const struct bundle *old = export_immutable(rig);

    MUST(&rig->from.host, .rax = TDXSIM_TDH_EXPORT_ABORT, .rcx = rig->from.td.tdr);
    rig_new_destination(rig);
    assert_to(rig, import_immutable(rig, old), FATAL(TDXSIM_TDX_INCORRECT_MBMD_MAC));
}

static void memory_of_an_earlier_session_is_refused(void **state)
{
    struct rig *rig = RIG(state, 0);

    rig_start(rig);
    rig_block(rig, 0, 1);

    const struct bundle *old = rig_export(rig, 0, 0, 1);
    MUST(&rig->from.host, .rax = TDXSIM_TDH_EXPORT_ABORT, .rcx = rig->from.td.tdr);
    list_pages(&rig->own, TDXSIM_GPA_OP_MIGRATE, 0, 1);
    assert_from(rig, run_list(&rig->from, TDXSIM_TDH_EXPORT_RESTORE, &rig->own), OK);
    rig_new_destination(rig);
    rig_start(rig);
    assert_to(rig, side_import_mem(&rig->to, old), TDXSIM_TDX_INCORRECT_MBMD_MAC);
}

static void a_td_does_not_import_under_its_own_key(void **state)
{
    struct rig *rig = RIG(state, 0);
    const struct bundle *bundle = export_immutable(rig);
    uint64_t own[4];

    binding_get_key(&rig->to.binding, own);
    binding_set_key(&rig->to.binding, own);
    assert_to(rig, import_immutable(rig, bundle), TDXSIM_TDX_INVALID_MIGRATION_DECRYPTION_KEY);
    binding_set_key(&rig->to.binding, rig->key);
    assert_to(rig, import_immutable(rig, bundle), OK);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(state_is_one_aes_gcm_message_however_often_it_is_interrupted),
        RIG_TEST(each_page_is_an_aes_gcm_message),
        RIG_TEST(authentic_state_is_still_checked),
        RIG_TEST(altered_state_ends_the_import),
        RIG_TEST(state_that_is_cut_short_ends_the_import),
        RIG_TEST(no_byte_of_a_memory_mbmd_can_change),
        RIG_TEST(any_change_to_an_entry_ends_the_import),
        RIG_TEST(an_epoch_token_cannot_be_made_a_start_token),
        RIG_TEST(memory_is_taken_once_and_in_turn),
        RIG_TEST(a_bundle_cannot_change_streams),
        RIG_TEST(the_next_token_reveals_a_bundle_dropped_on_any_stream),
        RIG_TEST(a_replayed_token_ends_the_import),
        RIG_TEST(a_vcpu_cannot_be_cloned),
        RIG_TEST(a_vcpu_cannot_be_left_behind),
        RIG_TEST(state_of_an_earlier_session_is_refused),
        RIG_TEST(memory_of_an_earlier_session_is_refused),
        RIG_TEST(a_td_does_not_import_under_its_own_key),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
