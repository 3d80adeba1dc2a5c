/* Quotes and collateral, as libcrypto and jansson judge them; and the GetQuote hypercall. */
#include "support/support.h"

#include <string.h>

#include <jansson.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>

#include <tdxsim/abi/signing.h>
#include <tdxsim/quote.h>

#include "seam/seamops.h"
#include "sim/platform.h"

#define PAGE     ((uint64_t)TDXSIM_PAGE_SIZE)
#define YEAR2030 1893456000

/* In a version 4 quote. */
#define SIGNED_BYTES 632
#define SIGNATURE    636
#define QE_REPORT    770
#define QE_SIGNATURE 1154
#define CHAIN        1258

struct blob {
    uint8_t data[TDXSIM_COLLATERAL_MAX_SIZE];
    size_t size;
};

static struct world world;
static struct tdxsim_tdreport report;
static struct blob quote;
static uint64_t buffer, answer;

static void make_report(struct tdxsim_guest *guest, void *arg)
{
    tdxsim_guest_write(guest, WORLD_GPA + PAGE, "nonce", 5);
    tdxsim_guest_tdcall(guest, REGS(.rax = TDXSIM_TDG_MR_RTMR_EXTEND, .rcx = WORLD_GPA, .rdx = 3));
    tdxsim_guest_tdcall(
        guest, REGS(.rax = TDXSIM_TDG_MR_REPORT, .rcx = WORLD_GPA, .rdx = WORLD_GPA + PAGE));
    tdxsim_guest_read(guest, WORLD_GPA, arg, sizeof(report));
}

static enum tdxsim_result try_quote(struct tdxsim *sim, const void *of, struct blob *into)
{
    return tdxsim_quote(sim, of, sizeof(report), into->data, TDXSIM_QUOTE_MAX_SIZE, &into->size);
}

static int set_up(void **state)
{
    (void)state;
    world = world_create(&TDXSIM_CONFIG(.seed = 5), NULL);
    world_run(&world, make_report, &report, NULL);
    assert_ok(world.sim, try_quote(world.sim, &report, &quote));
    buffer = tdxsim_td_shared_bit(world.td) | 0x40000000;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    world_destroy(&world);
    return 0;
}

/* Valid until the next call. */
static const struct blob *item(struct tdxsim *sim, struct tdxsim_collateral_config config,
                               enum tdxsim_collateral_item which)
{
    static struct blob blob;

    assert_ok(sim,
              tdxsim_collateral(sim, &config, which, blob.data, sizeof(blob.data), &blob.size));
    return &blob;
}

#define ITEM(name, ...)                                                                            \
    item(world.sim, TDXSIM_COLLATERAL_CONFIG(__VA_ARGS__), TDXSIM_COLLATERAL_##name)

static STACK_OF(X509) * read_chain(const void *pem)
{
    STACK_OF(X509) *chain = sk_X509_new_null();
    BIO *text = BIO_new_mem_buf(pem, -1);

    for (X509 *next; (next = PEM_read_bio_X509(text, NULL, NULL, NULL));)
        sk_X509_push(chain, next);
    BIO_free(text);
    return chain;
}

static void trust_crl(X509_STORE *store, const struct blob *der)
{
    X509_CRL *crl = d2i_X509_CRL(NULL, &(const uint8_t *){der->data}, der->size);

    assert_true(X509_STORE_add_crl(store, crl));
    X509_CRL_free(crl);
}

/* By the strict rules of RFC 5280, with the root and CRLs of `sim`. Gives an X509_V_ code. */
static int judge_chain(const void *pem, struct tdxsim *sim, struct tdxsim_collateral_config config)
{
    STACK_OF(X509) *chain = read_chain(pem);
    const struct blob *der = item(sim, config, TDXSIM_COLLATERAL_ROOT);
    X509 *root = d2i_X509(NULL, &(const uint8_t *){der->data}, der->size);
    X509_STORE *store = X509_STORE_new();
    X509_STORE_CTX *context = X509_STORE_CTX_new();

    assert_true(X509_STORE_add_cert(store, root));
    trust_crl(store, item(sim, config, TDXSIM_COLLATERAL_ROOT_CRL));
    trust_crl(store, item(sim, config, TDXSIM_COLLATERAL_PCK_CRL));
    X509_STORE_set_flags(store, X509_V_FLAG_X509_STRICT | X509_V_FLAG_CHECK_SS_SIGNATURE |
                                    X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL);
    assert_true(X509_STORE_CTX_init(context, store, sk_X509_value(chain, 0), chain));
    X509_STORE_CTX_set_time(context, 0, YEAR2030);

    int verdict = X509_verify_cert(context) == 1 ? X509_V_OK : X509_STORE_CTX_get_error(context);
    X509_STORE_CTX_free(context);
    X509_STORE_free(store);
    X509_free(root);
    sk_X509_pop_free(chain, X509_free);
    return verdict;
}

static bool leaf_signed(const void *pem, const void *data, size_t size, const uint8_t raw[64])
{
    STACK_OF(X509) *chain = read_chain(pem);
    ECDSA_SIG *signature = ECDSA_SIG_new();
    EVP_MD_CTX *context = EVP_MD_CTX_new();
    uint8_t der[80];

    ECDSA_SIG_set0(signature, BN_bin2bn(raw, 32, NULL), BN_bin2bn(raw + 32, 32, NULL));
    int length = i2d_ECDSA_SIG(signature, &(uint8_t *){der});
    EVP_DigestVerifyInit(context, NULL, EVP_sha256(), NULL,
                         X509_get0_pubkey(sk_X509_value(chain, 0)));

    bool right = EVP_DigestVerify(context, der, length, data, size) == 1;
    EVP_MD_CTX_free(context);
    ECDSA_SIG_free(signature);
    sk_X509_pop_free(chain, X509_free);
    return right;
}

static void test_a_quote_says_what_the_report_says(void **state)
{
    struct tdxsim_quote_body body;
    uint32_t rest;

    (void)state;
    assert_memory_equal(quote.data, "\4\0\2\0\x81\0\0\0", 8);
    memcpy(&body, quote.data + TDXSIM_QUOTE_BODY_OFFSET, sizeof(body));
    assert_memory_equal(body.tee_tcb_svn, report.tee_tcb_info.tee_tcb_svn, 16);
    assert_memory_equal(body.mrseam, report.tee_tcb_info.mrseam, 48);
    assert_int_equal(body.xfam, report.tdinfo.xfam);
    assert_memory_equal(body.mrtd, report.tdinfo.mrtd, 48);
    assert_memory_equal(body.rtmr, report.tdinfo.rtmr, sizeof(body.rtmr));
    assert_string_equal(body.reportdata, "nonce");
    memcpy(&rest, quote.data + SIGNED_BYTES, sizeof(rest));
    assert_int_equal(SIGNATURE + rest, quote.size);
    assert_string_equal(quote.data + CHAIN, ITEM(PCK_CHAIN)->data);
    assert_true(leaf_signed(quote.data + CHAIN, quote.data + QE_REPORT, QE_SIGNATURE - QE_REPORT,
                            quote.data + QE_SIGNATURE));
}

static void test_the_chain_holds_until_it_is_revoked_or_stale(void **state)
{
    const uint8_t *chain = quote.data + CHAIN;

    (void)state;
    assert_int_equal(judge_chain(chain, world.sim, TDXSIM_COLLATERAL_CONFIG()), X509_V_OK);
    assert_int_equal(judge_chain(ITEM(TCB_SIGNER_CHAIN)->data, world.sim,
                                 TDXSIM_COLLATERAL_CONFIG(.next_update = INT64_C(1) << 33)),
                     X509_V_OK);
    assert_int_equal(judge_chain(chain, world.sim, TDXSIM_COLLATERAL_CONFIG(.revoke_pck = true)),
                     X509_V_ERR_CERT_REVOKED);
    assert_int_equal(
        judge_chain(chain, world.sim, TDXSIM_COLLATERAL_CONFIG(.next_update = YEAR2030 - 1)),
        X509_V_ERR_CRL_HAS_EXPIRED);
    assert_non_null(memmem(ITEM(ROOT)->data, 200, "Simulated", 9));
    assert_contains((const char *)chain, (const char *)ITEM(PCK_CRL_CHAIN)->data);
    assert_contains((const char *)chain, (const char *)ITEM(ROOT_PEM)->data);
}

/* Many seeds, so that numbers with a leading zero or a high bit turn up. */
static void test_each_seed_has_its_own_sound_root(void **state)
{
    static struct blob again;

    (void)state;
    for (uint64_t seed = 0; seed < 40; seed++) {
        struct tdxsim_collateral_config config = TDXSIM_COLLATERAL_CONFIG();
        struct tdxsim *sim;

        assert_ok(NULL, tdxsim_create(&TDXSIM_CONFIG(.seed = seed), &sim, NULL));
        assert_int_equal(
            judge_chain(item(sim, config, TDXSIM_COLLATERAL_PCK_CHAIN)->data, sim, config),
            X509_V_OK);
        assert_int_equal(judge_chain(quote.data + CHAIN, sim, config) == X509_V_OK, seed == 5);
        assert_result(sim, try_quote(sim, &report, &again),
                      seed == 5 ? TDXSIM_OK : TDXSIM_E_FORMAT);
        if (seed == 5) {
            assert_memory_equal(again.data, quote.data, quote.size);
            again = *item(sim, config, TDXSIM_COLLATERAL_BUNDLE);
            assert_string_equal(again.data, ITEM(BUNDLE)->data);
        }
        tdxsim_destroy(sim);
    }
}

static void expect_signed(const struct blob *response, const char *key, const char *text)
{
    json_t *whole = json_loads((const char *)response->data, 0, NULL);
    char *document = json_dumps(json_object_get(whole, key), JSON_COMPACT);
    uint8_t *signature =
        OPENSSL_hexstr2buf(json_string_value(json_object_get(whole, "signature")), NULL);

    assert_contains(document, text);
    assert_true(leaf_signed(ITEM(TCB_SIGNER_CHAIN)->data, document, strlen(document), signature));
    OPENSSL_free(signature);
    free(document);
    json_decref(whole);
}

static void test_the_documents_are_signed_json(void **state)
{
    (void)state;
    expect_signed(ITEM(TCB_INFO, .tcb_status = "ConfigurationNeeded"), "tcbInfo",
                  "\"tcbStatus\":\"ConfigurationNeeded\"");
    expect_signed(ITEM(QE_IDENTITY, .issued = YEAR2030), "enclaveIdentity",
                  "\"issueDate\":\"2030-01-01T00:00:00Z\"");
}

static void test_a_changed_report_is_not_quoted(void **state)
{
    static struct blob unwanted;
    const size_t reserved = offsetof(struct tdxsim_tdreport, reserved);

    (void)state;
    for (size_t at = 0; at < sizeof(report); at++) {
        struct tdxsim_tdreport changed = report;

        /* No MAC covers these, and no quote has them. */
        if (at - reserved < sizeof(report.reserved))
            continue;
        ((uint8_t *)&changed)[at] ^= 1;
        assert_result(world.sim, try_quote(world.sim, &changed, &unwanted), TDXSIM_E_FORMAT);
    }
    assert_contains(tdxsim_last_error(world.sim), "TDINFO");
}

static void test_a_version_2_report_is_verified_to_its_end(void **state)
{
    struct tdxsim_tdreport_v2 large = {.tdinfo.mrtd = {9}, .signer.isvsvn = 3};
    const size_t tdinfo = offsetof(struct tdxsim_tdreport_v2, tdinfo);
    uint8_t hash[TDXSIM_MEASUREMENT_SIZE], out[TDXSIM_QUOTE_MAX_SIZE];
    struct tdxsim *sim = world.sim;
    size_t size;

    (void)state;
    hw_sha384((uint8_t *)&large + tdinfo, sizeof(large) - tdinfo, hash);
    seamops_report(sim->seam, (uint8_t *)&large, 2 << 16 | TDXSIM_REPORT_TYPE_TDX,
                   report.reportmac.reportdata, hash, NULL);
    assert_ok(sim, tdxsim_quote(sim, &large, sizeof(large), out, sizeof(out), &size));
    assert_int_equal(out[TDXSIM_QUOTE_BODY_OFFSET + offsetof(struct tdxsim_quote_body, mrtd)], 9);
    assert_result(sim, tdxsim_quote(sim, &large, 1024, out, sizeof(out), &size), TDXSIM_E_FORMAT);
    large.signer.isvsvn++;
    assert_result(sim, tdxsim_quote(sim, &large, sizeof(large), out, sizeof(out), &size),
                  TDXSIM_E_FORMAT);
}

static void test_only_the_loaded_module_is_up_to_date(void **state)
{
    json_t *whole = json_loads((const char *)ITEM(TCB_INFO)->data, 0, NULL);
    const char *statuses[2];
    int svns[2];

    (void)state;
    assert_int_equal(json_unpack(whole, "{s{s[{s{s[{si}]}ss}{s{s[{si}]}ss}]}}", "tcbInfo",
                                 "tcbLevels", "tcb", "tdxtcbcomponents", "svn", &svns[0],
                                 "tcbStatus", &statuses[0], "tcb", "tdxtcbcomponents", "svn",
                                 &svns[1], "tcbStatus", &statuses[1]),
                     0);
    assert_int_equal(svns[0], report.tee_tcb_info.tee_tcb_svn[0]);
    assert_string_equal(statuses[0], "UpToDate");
    assert_int_equal(svns[1], 0);
    assert_string_equal(statuses[1], "OutOfDate");
    json_decref(whole);
}

static void test_bad_arguments_are_refused(void **state)
{
    const struct tdxsim_collateral_config configs[] = {
        TDXSIM_COLLATERAL_CONFIG(.tcb_status = "\"Fine\""),
        TDXSIM_COLLATERAL_CONFIG(.issued = -1),
        TDXSIM_COLLATERAL_CONFIG(.next_update = 1),
        TDXSIM_COLLATERAL_CONFIG(.next_update = INT64_MAX),
    };
    struct tdxsim *sim = world.sim;
    size_t size;

    (void)state;
    assert_result(sim, tdxsim_quote(sim, &report, sizeof(report), NULL, 0, &size), TDXSIM_E_LIMIT);
    assert_int_equal(size, quote.size);
    assert_result(sim, tdxsim_quote(sim, &report, 1000, NULL, 0, &size), TDXSIM_E_FORMAT);
    assert_result(sim, tdxsim_quote(sim, NULL, 1024, NULL, 0, &size), TDXSIM_E_ARGUMENT);
    assert_result(sim, tdxsim_collateral(sim, NULL, 99, NULL, 0, &size), TDXSIM_E_ARGUMENT);
    for (size_t i = 0; i < sizeof(configs) / sizeof(configs[0]); i++)
        assert_result(sim, tdxsim_collateral(sim, &configs[i], 0, NULL, 0, &size),
                      TDXSIM_E_ARGUMENT);
}

/* ---- The hypercall ---- */

static struct blob received;

static void ask(struct tdxsim_guest *guest, void *of)
{
    answer =
        tdxsim_ghci_get_quote(guest, buffer, of, sizeof(report), received.data, &received.size);
}

static void test_the_run_loop_answers_at_once(void **state)
{
    struct tdxsim_tdreport forged = report;

    (void)state;
    world_run(&world, ask, &report, NULL);
    assert_int_equal(answer, TDXSIM_QUOTE_SUCCESS);
    assert_int_equal(received.size, quote.size);
    assert_memory_equal(received.data, quote.data, quote.size);

    forged.tdinfo.attributes ^= 1;
    world_run(&world, ask, &forged, NULL);
    assert_int_equal(answer, TDXSIM_QUOTE_ERROR);
    assert_int_equal(received.size, 0);
}

static enum tdxsim_action put_off(void *arg, unsigned vcpu, uint64_t gpa, uint64_t size)
{
    (void)vcpu;
    *(struct tdxsim_range *)arg = (struct tdxsim_range){gpa, size};
    return TDXSIM_STOP;
}

static uint32_t notified;

static void on_event(struct tdxsim_guest *guest, struct tdxsim_frame *frame, void *arg)
{
    (void)guest, (void)arg;
    notified = frame->vector;
}

static void ask_with_events(struct tdxsim_guest *guest, void *of)
{
    tdxsim_ghci_call(guest, REGS(.r11 = TDXSIM_GHCI_SETUP_EVENT_NOTIFY, .r12 = 0x60));
    tdxsim_guest_sti(guest);
    ask(guest, of);
}

static void test_a_host_can_answer_later_with_an_interrupt(void **state)
{
    struct world own = world_create(&TDXSIM_CONFIG(.seed = 5), NULL);
    struct tdxsim_range request = {0};
    struct tdxsim_stop stop = TDXSIM_STOP_INIT;

    (void)state;
    assert_ok(own.sim,
              tdxsim_guest_attach(own.sim, own.tdvpr,
                                  &TDXSIM_PROGRAM(.main = ask_with_events, .arg = &report,
                                                  .on_interrupt = on_event, .time_slice = 100)));
    assert_ok(own.sim, tdxsim_td_run(own.td, 0, 0,
                                     &TDXSIM_RUN_OPS(.quote = put_off, .arg = &request), &stop));
    assert_int_equal(stop.reason, TDXSIM_STOP_REQUESTED);
    assert_ok(own.sim, tdxsim_td_run(own.td, 0, 0, &TDXSIM_RUN_OPS(.max_exits = 3), &stop));
    assert_int_equal(stop.reason, TDXSIM_STOP_MAX_EXITS);
    assert_int_equal(notified, 0);

    assert_ok(own.sim, tdxsim_td_answer_quote(own.td, request.base, request.size));
    assert_ok(own.sim, tdxsim_td_run(own.td, 0, 0, NULL, &stop));
    assert_int_equal(stop.reason, TDXSIM_STOP_FINISHED);
    assert_int_equal(notified, 0x60);
    assert_int_equal(received.size, quote.size);
    world_destroy(&own);
}

static enum tdxsim_action reply_with(void *reply, unsigned vcpu, uint64_t gpa, uint64_t size)
{
    (void)vcpu, (void)size;
    tdxsim_td_write_shared(world.td, gpa, reply, sizeof(struct tdxsim_quote_request));
    return TDXSIM_CONTINUE;
}

static void test_the_guest_does_not_trust_the_answer(void **state)
{
    struct tdxsim_quote_request reply = {1, TDXSIM_QUOTE_SUCCESS, 1024, TDXSIM_QUOTE_MAX_SIZE + 1};

    (void)state;
    world_run(&world, ask, &report, &TDXSIM_RUN_OPS(.quote = reply_with, .arg = &reply));
    assert_int_equal(answer, TDXSIM_QUOTE_ERROR);
    reply.status = TDXSIM_QUOTE_UNAVAILABLE;
    world_run(&world, ask, &report, &TDXSIM_RUN_OPS(.quote = reply_with, .arg = &reply));
    assert_int_equal(answer, TDXSIM_QUOTE_UNAVAILABLE);
}

struct raw_request {
    uint64_t gpa, size, version;
    uint32_t in_size;
    uint64_t r10, status;
};

static void ask_raw(struct tdxsim_guest *guest, void *arg)
{
    struct raw_request *raw = arg;
    struct tdxsim_quote_request header = {raw->version, 7, raw->in_size};

    tdxsim_guest_write(guest, buffer, &header, sizeof(header));
    tdxsim_guest_write(guest, buffer + sizeof(header), &report, sizeof(report));
    raw->r10 = tdxsim_ghci_call(
        guest, REGS(.r11 = TDXSIM_GHCI_GET_QUOTE, .r12 = raw->gpa, .r13 = raw->size));
    tdxsim_guest_read(guest, buffer, &header, sizeof(header));
    raw->status = header.status;
}

static void test_the_host_does_not_trust_the_request(void **state)
{
    const uint64_t invalid = TDXSIM_GHCI_INVALID_OPERAND;
    const struct raw_request cases[] = {
        {WORLD_GPA, 2 * PAGE, 1, 1024, invalid, 7},
        {buffer + 16 * PAGE, 2 * PAGE, 1, 1024, invalid, 7},
        {buffer + 8, 2 * PAGE, 1, 1024, TDXSIM_GHCI_ALIGN_ERROR, 7},
        {buffer, 0, 1, 1024, invalid, 7},
        {buffer, -PAGE, 1, 1024, invalid, 7},
        {buffer, 2 * PAGE, 2, 1024, invalid, 7},
        {buffer, 2 * PAGE, 1, UINT32_MAX, invalid, 7},
        {buffer, 2 * PAGE, 1, 2000, 0, TDXSIM_QUOTE_ERROR},
        {buffer, 2 * PAGE, 1, 0, 0, TDXSIM_QUOTE_ERROR},
        {buffer, PAGE, 1, 1024, 0, TDXSIM_QUOTE_ERROR},
        {buffer, UINT64_C(1) << 40, 1, 1024, 0, TDXSIM_QUOTE_SUCCESS},
    };

    (void)state;
    for (size_t i = 0; i < sizeof(cases) / sizeof(cases[0]); i++) {
        struct raw_request raw = {cases[i].gpa, cases[i].size, cases[i].version, cases[i].in_size};

        assert_int_equal(world_run(&world, ask_raw, &raw, NULL).reason, TDXSIM_STOP_FINISHED);
        assert_int_equal(raw.r10, cases[i].r10);
        assert_int_equal(raw.status, cases[i].status);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_quote_says_what_the_report_says),
        cmocka_unit_test(test_the_chain_holds_until_it_is_revoked_or_stale),
        cmocka_unit_test(test_each_seed_has_its_own_sound_root),
        cmocka_unit_test(test_the_documents_are_signed_json),
        cmocka_unit_test(test_a_changed_report_is_not_quoted),
        cmocka_unit_test(test_a_version_2_report_is_verified_to_its_end),
        cmocka_unit_test(test_only_the_loaded_module_is_up_to_date),
        cmocka_unit_test(test_bad_arguments_are_refused),
        cmocka_unit_test(test_the_run_loop_answers_at_once),
        cmocka_unit_test(test_a_host_can_answer_later_with_an_interrupt),
        cmocka_unit_test(test_the_guest_does_not_trust_the_answer),
        cmocka_unit_test(test_the_host_does_not_trust_the_request),
    };

    return cmocka_run_group_tests(tests, set_up, tear_down);
}
