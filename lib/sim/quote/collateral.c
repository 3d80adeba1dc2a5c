/* What a provisioning service would tell a verifier about this platform. */
#include <tdxsim/quote.h>

#include <string.h>
#include <time.h>

#include "seam/seamops.h"
#include "sim/platform.h"
#include "sim/quote/pki.h"
#include "sim/sized.h"

#define LAST_SECOND INT64_C(253402300799) /* Of the year 9999. */

/* In TEE_TCB_SVN. */
#define MODULE_SVN     0
#define MODULE_VERSION 1

static const char *const statuses[] = {
    "UpToDate",
    "SWHardeningNeeded",
    "OutOfDate",
    "ConfigurationNeeded",
    "Revoked",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDateConfigurationNeeded",
};

struct service {
    struct pki pki;
    struct tdxsim_collateral_config config;
    struct tdxsim_tee_tcb_info module;
};

typedef void writer(struct bytes *out, const struct service *service);

static void add_date(struct bytes *out, const char *key, int64_t seconds)
{
    char text[32];
    struct tm time;

    gmtime_r(&(time_t){seconds}, &time);
    strftime(text, sizeof(text), "%Y-%m-%dT%H:%M:%SZ", &time);
    bytes_print(out, "\"%s\":\"%s\",", key, text);
}

static void add_hex_member(struct bytes *out, const char *key, const void *data, size_t size)
{
    bytes_print(out, "\"%s\":\"", key);
    bytes_add_hex(out, data, size);
    bytes_print(out, "\",");
}

static void open_document(struct bytes *out, const struct service *service, const char *id,
                          unsigned version)
{
    bytes_print(out, "{\"id\":\"%s\",\"version\":%u,", id, version);
    add_date(out, "issueDate", service->config.issued);
    add_date(out, "nextUpdate", service->config.next_update);
    bytes_print(out, "\"tcbEvaluationDataNumber\":1,");
}

static void close_level(struct bytes *out, const char *status)
{
    bytes_print(out, "},");
    add_date(out, "tcbDate", PKI_NOT_BEFORE);
    bytes_print(out, "\"tcbStatus\":\"%s\"}", status);
}

/* The levels of an enclave or a module: this version is up to date, and no older one is. */
static void add_svn_levels(struct bytes *out, unsigned svn)
{
    bytes_print(out, "\"tcbLevels\":[{\"tcb\":{\"isvsvn\":%u", svn);
    close_level(out, "UpToDate");
    if (svn) {
        bytes_print(out, ",{\"tcb\":{\"isvsvn\":0");
        close_level(out, "OutOfDate");
    }
    bytes_print(out, "]");
}

static void add_components(struct bytes *out, const char *key, const uint8_t svns[16])
{
    bytes_print(out, "\"%s\":[", key);
    for (unsigned i = 0; i < 16; i++)
        bytes_print(out, "{\"svn\":%u}%s", svns[i], i < 15 ? "," : "]");
}

static void add_platform_level(struct bytes *out, const struct service *service,
                               const uint8_t tee_tcb_svn[16], const char *status)
{
    bytes_print(out, "{\"tcb\":{");
    add_components(out, "sgxtcbcomponents", service->pki.cpusvn);
    bytes_print(out, ",\"pcesvn\":%u,", PCE_SVN);
    add_components(out, "tdxtcbcomponents", tee_tcb_svn);
    close_level(out, status);
}

static void add_module(struct bytes *out, const struct tdxsim_tee_tcb_info *module)
{
    add_hex_member(out, "mrsigner", module->mrsignerseam, sizeof(module->mrsignerseam));
    add_hex_member(out, "attributes", module->attributes, sizeof(module->attributes));
    bytes_print(out, "\"attributesMask\":\"FFFFFFFFFFFFFFFF\"");
}

static void add_tcb_info(struct bytes *out, const struct service *service)
{
    const uint8_t *svn = service->module.tee_tcb_svn;

    open_document(out, service, "TDX", 3);
    add_hex_member(out, "fmspc", FMSPC, strlen(FMSPC));
    bytes_print(out, "\"pceId\":\"0000\",\"tcbType\":0,\"tdxModule\":{");
    add_module(out, &service->module);
    bytes_print(out, "},\"tdxModuleIdentities\":[{\"id\":\"TDX_%02X\",", svn[MODULE_VERSION]);
    add_module(out, &service->module);
    bytes_print(out, ",");
    add_svn_levels(out, svn[MODULE_SVN]);
    bytes_print(out, "}],\"tcbLevels\":[");
    add_platform_level(out, service, svn, service->config.tcb_status);
    /* For verifiers that do not read the module's identities. */
    if (svn[MODULE_SVN]) {
        bool revoked = strcmp(service->config.tcb_status, "Revoked") == 0;

        bytes_print(out, ",");
        add_platform_level(out, service, (uint8_t[16]){0}, revoked ? "Revoked" : "OutOfDate");
    }
    bytes_print(out, "]}");
}

static void add_qe_identity(struct bytes *out, const struct service *service)
{
    open_document(out, service, "TD_QE", 2);
    bytes_print(out, "\"miscselect\":\"00000000\",\"miscselectMask\":\"FFFFFFFF\",");
    add_hex_member(out, "attributes", (uint8_t[16]){QE_ATTRIBUTES}, 16);
    bytes_print(out, "\"attributesMask\":\"FFFFFFFFFFFFFFFF0000000000000000\",");
    add_hex_member(out, "mrsigner", QE_MRSIGNER, strlen(QE_MRSIGNER));
    bytes_print(out, "\"isvprodid\":%u,", QE_PRODUCT);
    add_svn_levels(out, QE_SVN);
    bytes_print(out, "}");
}

/* The signature covers the document's very bytes, which is why no JSON library writes them. */
static void add_signature_of(struct bytes *out, const struct service *service, writer *document)
{
    uint8_t signature[2 * P256_BYTES];
    struct bytes text = {0};

    document(&text, service);
    pki_sign(&text, &service->pki, PARTY_TCB_SIGNER, 0, text.size, signature);
    bytes_add_hex(out, signature, sizeof(signature));
    out->failed |= text.failed;
    bytes_free(&text);
}

static void add_signed(struct bytes *out, const struct service *service, const char *key,
                       writer *document)
{
    bytes_print(out, "{\"%s\":", key);
    document(out, service);
    bytes_print(out, ",\"signature\":\"");
    add_signature_of(out, service, document);
    bytes_print(out, "\"}");
}

static void add_root_crl(struct bytes *out, const struct service *service)
{
    pki_add_crl(out, &service->pki, PARTY_ROOT, PARTY_COUNT, service->config.issued,
                service->config.next_update);
}

static void add_pck_crl(struct bytes *out, const struct service *service)
{
    pki_add_crl(out, &service->pki, PARTY_PLATFORM_CA,
                service->config.revoke_pck ? PARTY_PCK : PARTY_COUNT, service->config.issued,
                service->config.next_update);
}

static void add_pck_crl_chain(struct bytes *out, const struct service *service)
{
    pki_add_chain(out, &service->pki, PARTY_PLATFORM_CA);
}

static void add_tcb_signer_chain(struct bytes *out, const struct service *service)
{
    pki_add_chain(out, &service->pki, PARTY_TCB_SIGNER);
}

/* All the text is our own, and has nothing else to escape. */
static void add_escaped(struct bytes *out, const void *text, size_t size)
{
    for (const char *at = text; size--; at++) {
        if (*at == '"' || *at == '\n')
            bytes_add(out, "\\", 1);
        bytes_add(out, *at == '\n' ? "n" : at, 1);
    }
}

static void add_bundle(struct bytes *out, const struct service *service)
{
    static const struct {
        const char *key;
        writer *write;
        void (*encode)(struct bytes *out, const void *data, size_t size); /* NULL: its signature. */
    } members[] = {
        {"root_ca_crl", add_root_crl, bytes_add_hex},
        {"pck_crl", add_pck_crl, bytes_add_hex},
        {"pck_crl_issuer_chain", add_pck_crl_chain, add_escaped},
        {"tcb_info", add_tcb_info, add_escaped},
        {"tcb_info_signature", add_tcb_info},
        {"tcb_info_issuer_chain", add_tcb_signer_chain, add_escaped},
        {"qe_identity", add_qe_identity, add_escaped},
        {"qe_identity_signature", add_qe_identity},
        {"qe_identity_issuer_chain", add_tcb_signer_chain, add_escaped},
    };

    for (size_t i = 0; i < COUNT_OF(members); i++) {
        struct bytes value = {0};

        bytes_print(out, "%s\"%s\":\"", i ? "\"," : "{", members[i].key);
        if (!members[i].encode) {
            add_signature_of(out, service, members[i].write);
            continue;
        }
        members[i].write(&value, service);
        members[i].encode(out, value.data, value.size);
        out->failed |= value.failed;
        bytes_free(&value);
    }
    bytes_print(out, "\"}");
}

static void add_item(struct bytes *out, const struct service *service,
                     enum tdxsim_collateral_item item)
{
    switch (item) {
    case TDXSIM_COLLATERAL_ROOT:
        pki_add_certificate(out, &service->pki, PARTY_ROOT);
        break;
    case TDXSIM_COLLATERAL_ROOT_PEM:
        pki_add_chain(out, &service->pki, PARTY_ROOT);
        break;
    case TDXSIM_COLLATERAL_ROOT_CRL:
        add_root_crl(out, service);
        break;
    case TDXSIM_COLLATERAL_PCK_CHAIN:
        pki_add_chain(out, &service->pki, PARTY_PCK);
        break;
    case TDXSIM_COLLATERAL_PCK_CRL:
        add_pck_crl(out, service);
        break;
    case TDXSIM_COLLATERAL_PCK_CRL_CHAIN:
        add_pck_crl_chain(out, service);
        break;
    case TDXSIM_COLLATERAL_TCB_INFO:
        add_signed(out, service, "tcbInfo", add_tcb_info);
        break;
    case TDXSIM_COLLATERAL_QE_IDENTITY:
        add_signed(out, service, "enclaveIdentity", add_qe_identity);
        break;
    case TDXSIM_COLLATERAL_TCB_SIGNER_CHAIN:
        add_tcb_signer_chain(out, service);
        break;
    case TDXSIM_COLLATERAL_BUNDLE:
        add_bundle(out, service);
        break;
    }
}

static enum tdxsim_result settle(struct tdxsim *sim, struct tdxsim_collateral_config *config)
{
    config->tcb_status = config->tcb_status ? config->tcb_status : statuses[0];
    config->issued = config->issued ? config->issued : PKI_NOT_BEFORE;
    config->next_update = config->next_update ? config->next_update : PKI_NOT_AFTER;

    if (config->issued < 0 || config->issued > config->next_update ||
        config->next_update > LAST_SECOND)
        return sim_fail(sim, TDXSIM_E_ARGUMENT,
                        "`issued` and `next_update` must be in that order, from 1970 to 9999");
    for (size_t i = 0; i < COUNT_OF(statuses); i++) {
        if (strcmp(config->tcb_status, statuses[i]) == 0)
            return TDXSIM_OK;
    }
    return sim_fail(sim, TDXSIM_E_ARGUMENT,
                    "\"%s\" is no TCB status; there are such as UpToDate, OutOfDate and Revoked",
                    config->tcb_status);
}

/* The versions that are current are those that a report made now would have. */
static enum tdxsim_result survey(struct tdxsim *sim, struct service *service)
{
    static const uint8_t nothing[TDXSIM_REPORTDATA_SIZE];
    struct tdxsim_tdreport report = {0};

    seamops_report(sim->seam, (uint8_t *)&report, TDXSIM_REPORT_TYPE_TDX, nothing, nothing, NULL);
    service->module = report.tee_tcb_info;
    return pki_open(sim, report.reportmac.cpusvn, &service->pki);
}

enum tdxsim_result tdxsim_collateral(struct tdxsim *sim,
                                     const struct tdxsim_collateral_config *config,
                                     enum tdxsim_collateral_item item, void *data, size_t room,
                                     size_t *size)
{
    struct service service;
    struct bytes out = {0};

    NEED(sim, sim && (data || !room) && size);
    *size = 0;
    if ((unsigned)item > TDXSIM_COLLATERAL_BUNDLE)
        return sim_fail(sim, TDXSIM_E_ARGUMENT, "%d is not a tdxsim_collateral_item", item);
    PASS(sim_sized_read(sim, &service.config, sizeof(service.config), config,
                        "tdxsim_collateral_config"));
    PASS(settle(sim, &service.config));
    PASS(survey(sim, &service));
    add_item(&out, &service, item);
    return bytes_deliver(sim, &out, "the collateral", data, room, size);
}
