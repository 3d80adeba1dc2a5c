/*
 * The code that runs in the migration TD. It and its peer each bind a fresh X25519 key to a report,
 * check each other's, and send the migration keys under the secret that they then share.
 */
#include <openssl/evp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "seam/hw_crypto.h"
#include "seam/seamops.h"
#include "vmm/migrate/migtd.h"

#define KEY_WORDS     (TDXSIM_MIG_KEY_SIZE / sizeof(uint64_t))
#define SECRET_BYTES  32U
#define IV_BYTES      12U
#define CALL_ATTEMPTS 1000U

/* What it keeps in private memory between commands. Each secret serves once. */
struct session {
    uint32_t next_command;
    uint32_t is_source;
    uint8_t secret[SECRET_BYTES]; /* The private key; after MIGTD_SEAL, the one that both have. */
};

_Static_assert(MIGTD_SESSIONS * sizeof(struct session) <= PAGE_BYTES, "the sessions fit a page");
_Static_assert(sizeof(struct migtd_mailbox) <= PAGE_BYTES, "the mailbox fits a page");

struct migtd {
    struct tdxsim_guest *guest;
    struct migtd_mailbox mailbox; /* A copy, out of the host's reach. */
    struct session session;
};

PRINTF_LIKE(2) static bool refuse(struct migtd *self, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    vsnprintf(self->mailbox.refusal, sizeof(self->mailbox.refusal), format, args);
    va_end(args);
    return false;
}

static bool call(struct migtd *self, struct tdxsim_regs *regs)
{
    const struct tdxsim_regs in = *regs;
    char name[TDXSIM_STATUS_TEXT_SIZE];

    for (unsigned attempt = 0; attempt < CALL_ATTEMPTS; attempt++) {
        *regs = in;

        uint64_t code = TDXSIM_STATUS_CODE(tdxsim_guest_tdcall(self->guest, regs));
        if (code == TDXSIM_TDX_SUCCESS)
            return true;
        if (code != TDXSIM_TDX_OPERAND_BUSY && code != TDXSIM_TDX_RND_NO_ENTROPY)
            break;
    }
    tdxsim_status_format(regs->rax, name, sizeof(name));
    return refuse(self, "%s gave %s", tdxsim_leaf_name(TDXSIM_SIDE_GUEST, in.rax), name);
}

/* TDG.SERVTD.RD or WR of a field's elements. */
static bool access_target(struct migtd *self, uint64_t leaf, uint64_t field, uint64_t *values,
                          unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        struct tdxsim_regs regs = {.rax = leaf,
                                   .rcx = self->mailbox.handle,
                                   .rdx = field + i,
                                   .r8 = values[i],
                                   .r9 = UINT64_MAX};

        memcpy(&regs.gpr[TDXSIM_OPERAND_R10], self->mailbox.uuid, sizeof(self->mailbox.uuid));
        if (!call(self, &regs))
            return false;
        values[i] = regs.r8;
    }
    return true;
}

/* The module draws a new encryption key at every read. */
static bool draw_key(struct migtd *self, uint8_t key[TDXSIM_MIG_KEY_SIZE])
{
    uint64_t words[KEY_WORDS] = {0};
    bool read =
        access_target(self, TDXSIM_TDG_SERVTD_RD, TDXSIM_MD_TD_MIG_ENC_KEY, words, KEY_WORDS);

    memcpy(key, words, sizeof(words));
    return read;
}

static bool read_version(struct migtd *self, uint64_t field, uint16_t *version)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDG_SYS_RD, .rdx = field};
    bool read = call(self, &regs);

    *version = regs.r8;
    return read;
}

static EVP_PKEY *private_key(const struct migtd *self)
{
    return EVP_PKEY_new_raw_private_key(EVP_PKEY_X25519, NULL, self->session.secret, SECRET_BYTES);
}

/* Fills in the offer from the session, and from the platform's seed in it. */
static bool describe_self(struct migtd *self, struct migtd_offer *offer)
{
    const uint64_t data_gpa = MIGTD_SCRATCH_GPA + sizeof(offer->report);
    struct migtd_claims *claims = &offer->claims;
    const bool source = self->session.is_source;
    uint8_t data[TDXSIM_REPORTDATA_SIZE] = {0};
    size_t size = sizeof(claims->public_key);
    EVP_PKEY *key = private_key(self);
    bool made = key && EVP_PKEY_get_raw_public_key(key, claims->public_key, &size) > 0;

    EVP_PKEY_free(key);
    claims->is_source = source;
    if (!made)
        return refuse(self, "libcrypto could not make an X25519 key");
    if (!read_version(self,
                      source ? TDXSIM_MD_SYS_MIN_EXPORT_VERSION : TDXSIM_MD_SYS_MIN_IMPORT_VERSION,
                      &claims->min_version) ||
        !read_version(self,
                      source ? TDXSIM_MD_SYS_MAX_EXPORT_VERSION : TDXSIM_MD_SYS_MAX_IMPORT_VERSION,
                      &claims->max_version))
        return false;

    hw_sha384(claims, sizeof(*claims), data);
    tdxsim_guest_write(self->guest, data_gpa, data, sizeof(data));
    if (!call(self, &(struct tdxsim_regs){
                        .rax = TDXSIM_TDG_MR_REPORT, .rcx = MIGTD_SCRATCH_GPA, .rdx = data_gpa}))
        return false;
    tdxsim_guest_read(self->guest, MIGTD_SCRATCH_GPA, &offer->report, sizeof(offer->report));
    return true;
}

static bool hashes_to(const void *data, size_t size, const uint8_t *expected)
{
    uint8_t digest[HW_SHA384_SIZE];

    hw_sha384(data, size, digest);
    return memcmp(digest, expected, sizeof(digest)) == 0;
}

static bool check_peer(struct migtd *self, const struct migtd_offer *own,
                       const struct migtd_offer *peer)
{
    const struct tdxsim_tdreport *report = &peer->report;
    const struct tdxsim_reportmac *mac = &report->reportmac;
    const uint8_t *svn = report->tee_tcb_info.tee_tcb_svn;
    struct migtd_policy policy;

    if (!seamops_made_by(peer->claims.platform_seed, mac) ||
        !hashes_to(&report->tee_tcb_info, sizeof(report->tee_tcb_info), mac->tee_tcb_info_hash) ||
        !hashes_to(&report->tdinfo, sizeof(report->tdinfo), mac->tee_info_hash))
        return refuse(self, "the peer's report is not as its platform made it");
    if (!hashes_to(&peer->claims, sizeof(peer->claims), mac->reportdata))
        return refuse(self, "the peer's report does not vouch for the key that came with it");
    if (peer->claims.is_source == own->claims.is_source)
        return refuse(self, "the peer is on the same side of the migration");
    if (memcmp(&report->tdinfo, &own->report.tdinfo, sizeof(report->tdinfo)) != 0)
        return refuse(self, "the peer is not a migration TD with the same policy");

    tdxsim_guest_read(self->guest, MIGTD_POLICY_GPA, &policy, sizeof(policy));
    unsigned peer_svn = svn[0] | svn[1] << 8;
    if (peer_svn < policy.min_svn)
        return refuse(self,
                      "the peer was created by a module of SVN 0x%04x, and 0x%04x is the least",
                      peer_svn, policy.min_svn);
    return true;
}

static bool agree_version(struct migtd *self, const struct migtd_claims *own,
                          const struct migtd_claims *peer)
{
    uint64_t version = min_u64(own->max_version, peer->max_version);

    if (version < max_u64(own->min_version, peer->min_version))
        return refuse(self, "the two modules have no migration version in common");
    return access_target(self, TDXSIM_TDG_SERVTD_WR, TDXSIM_MD_TD_MIG_VERSION, &version, 1);
}

static bool agree_secret(struct migtd *self, const struct migtd_claims *peer)
{
    EVP_PKEY *own = private_key(self);
    EVP_PKEY *theirs = EVP_PKEY_new_raw_public_key(EVP_PKEY_X25519, NULL, peer->public_key,
                                                   sizeof(peer->public_key));
    EVP_PKEY_CTX *context = own ? EVP_PKEY_CTX_new(own, NULL) : NULL;
    uint8_t point[SECRET_BYTES] = {0};
    uint8_t digest[HW_SHA384_SIZE];
    size_t size = sizeof(point);
    bool agreed = context && theirs && EVP_PKEY_derive_init(context) > 0 &&
                  EVP_PKEY_derive_set_peer(context, theirs) > 0 &&
                  EVP_PKEY_derive(context, point, &size) > 0;

    EVP_PKEY_CTX_free(context);
    EVP_PKEY_free(theirs);
    EVP_PKEY_free(own);
    hw_sha384(point, sizeof(point), digest);
    memcpy(self->session.secret, digest, SECRET_BYTES);
    return agreed || refuse(self, "the peer's public key is not usable");
}

/* Encrypts or decrypts in place. The IV names the sender, so a key cannot be sent back to it. */
static bool transform_key(const struct session *session, struct migtd_sealed_key *key, bool sealing)
{
    const uint8_t iv[IV_BYTES] = {sealing == (session->is_source != 0)};
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    uint8_t *text = key->ciphertext;
    int size = 0;
    bool done =
        context &&
        EVP_CipherInit_ex(context, EVP_aes_256_gcm(), NULL, session->secret, iv, sealing) > 0 &&
        EVP_CipherUpdate(context, text, &size, text, sizeof(key->ciphertext)) > 0 &&
        (sealing ||
         EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_TAG, sizeof(key->tag), key->tag) > 0) &&
        EVP_CipherFinal_ex(context, text, &size) > 0 &&
        (!sealing ||
         EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_GET_TAG, sizeof(key->tag), key->tag) > 0);

    EVP_CIPHER_CTX_free(context);
    return done;
}

/* A guest function has no RDRAND, so the private key is a migration key that is never used. */
static bool make_offer(struct migtd *self)
{
    self->session = (struct session){.is_source = self->mailbox.own.claims.is_source != 0};
    return draw_key(self, self->session.secret) && describe_self(self, &self->mailbox.own);
}

/* Platforms with one seed can draw the same key, which the module refuses for both directions. */
static bool draw_distinct_key(struct migtd *self, uint8_t key[TDXSIM_MIG_KEY_SIZE])
{
    struct migtd_sealed_key theirs = self->mailbox.key;
    bool known = self->session.is_source && transform_key(&self->session, &theirs, false);

    if (!draw_key(self, key))
        return false;
    return !known || memcmp(key, theirs.ciphertext, TDXSIM_MIG_KEY_SIZE) != 0 ||
           draw_key(self, key);
}

static bool seal_key(struct migtd *self)
{
    const struct migtd_offer *peer = &self->mailbox.peer;
    struct migtd_offer own = {0};
    struct migtd_sealed_key key;

    if (!describe_self(self, &own) || !check_peer(self, &own, peer) ||
        !agree_version(self, &own.claims, &peer->claims) || !agree_secret(self, &peer->claims) ||
        !draw_distinct_key(self, key.ciphertext))
        return false;
    if (!transform_key(&self->session, &key, true))
        return refuse(self, "libcrypto could not encrypt the key");
    self->mailbox.key = key;
    return true;
}

static bool open_key(struct migtd *self)
{
    struct migtd_sealed_key key = self->mailbox.key;
    uint64_t words[KEY_WORDS];

    if (!transform_key(&self->session, &key, false))
        return refuse(self, "the key did not come from the peer of this session");
    memcpy(words, key.ciphertext, sizeof(words));
    return access_target(self, TDXSIM_TDG_SERVTD_WR, TDXSIM_MD_TD_MIG_DEC_KEY, words, KEY_WORDS);
}

static bool serve(struct migtd *self)
{
    uint32_t command = self->mailbox.command;

    if (command == MIGTD_OFFER)
        return make_offer(self);
    if (command != self->session.next_command)
        return refuse(self, "command %u is out of turn", command);
    return command == MIGTD_SEAL ? seal_key(self) : open_key(self);
}

void migtd_main(struct tdxsim_guest *guest, void *arg)
{
    const uint64_t mailbox_gpa = MIGTD_MAILBOX_GPA | tdxsim_ghci_shared_bit(guest);
    struct migtd self = {.guest = guest};

    (void)arg;
    tdxsim_guest_read(guest, mailbox_gpa, &self.mailbox, sizeof(self.mailbox));

    uint64_t session_gpa =
        MIGTD_SESSIONS_GPA + self.mailbox.session % MIGTD_SESSIONS * sizeof(self.session);
    tdxsim_guest_read(guest, session_gpa, &self.session, sizeof(self.session));
    if (serve(&self) && self.mailbox.command != MIGTD_OPEN)
        self.session.next_command = self.mailbox.command + 1;
    else
        self.session = (struct session){0};
    tdxsim_guest_write(guest, session_gpa, &self.session, sizeof(self.session));
    tdxsim_guest_write(guest, mailbox_gpa, &self.mailbox, sizeof(self.mailbox));
}
