/*
 * Export and import of 1 GiB by the migration driver, against libcrypto's AES-256-GCM on a 4 KiB
 * block that stays in the cache. The time in the transport is the caller's, and is left out.
 *
 * The TD moves back and forth. The first move is not counted: in it the kernel gives the process
 * the destination's memory, which costs several times as much as the cipher.
 */
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <tdxsim/migrate.h>

#include "bench.h"

#define PAGES  (GIB / TDXSIM_PAGE_SIZE)
#define MOVES  3U
#define TARGET 75.0

struct side {
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *migtd;
    struct side *peer;
    struct tdxsim_migration *migration;
    struct tdxsim_progress progress;
    double seconds;

    uint8_t inbox[4 * MIB];
    size_t written, read;
};

struct cipher {
    EVP_CIPHER_CTX *context;
    uint64_t blocks;
    double seconds;
};

/* The pieces are short, so on a busy machine the wall clock would charge one with a whole pause. */
static double thread_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static ptrdiff_t send_bytes(void *arg, const void *data, size_t size)
{
    struct side *side = arg;
    struct side *peer = side->peer;

    side->seconds += thread_seconds();
    if (peer->read == peer->written)
        peer->read = peer->written = 0;
    if (size > sizeof(peer->inbox) - peer->written)
        size = sizeof(peer->inbox) - peer->written;
    memcpy(peer->inbox + peer->written, data, size);
    peer->written += size;
    side->seconds -= thread_seconds();
    return (ptrdiff_t)size;
}

static ptrdiff_t receive_bytes(void *arg, void *data, size_t size)
{
    struct side *side = arg;

    side->seconds += thread_seconds();
    if (size > side->written - side->read)
        size = side->written - side->read;
    memcpy(data, side->inbox + side->read, size);
    side->read += size;
    side->seconds -= thread_seconds();
    return (ptrdiff_t)size;
}

static void step(struct side *side)
{
    side->seconds -= thread_seconds();

    enum tdxsim_result result = tdxsim_migration_step(side->migration, &side->progress);
    side->seconds += thread_seconds();
    bench_require(tdxsim_vmm_platform(side->vmm), result);
}

/* Each block is a message of its own, as each page is. */
static void encrypt_up_to(struct cipher *cipher, uint64_t blocks)
{
    static uint8_t plain[TDXSIM_PAGE_SIZE];
    static uint8_t sealed[TDXSIM_PAGE_SIZE];
    uint8_t tag[TDXSIM_MIG_MAC_SIZE];
    int size = 0;

    cipher->seconds -= thread_seconds();
    for (; cipher->blocks < blocks; cipher->blocks++) {
        const uint64_t iv[2] = {cipher->blocks};
        bool done = EVP_EncryptInit_ex(cipher->context, NULL, NULL, NULL, (const uint8_t *)iv) &&
                    EVP_EncryptUpdate(cipher->context, sealed, &size, plain, sizeof(plain)) &&
                    EVP_EncryptFinal_ex(cipher->context, tag, &size) &&
                    EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_GCM_GET_TAG, sizeof(tag), tag);

        bench_require(NULL, done ? TDXSIM_OK : TDXSIM_E_UNSUPPORTED);
    }
    cipher->seconds += thread_seconds();
}

static struct tdxsim_migration_config prepare(struct side *side)
{
    side->seconds = 0;
    side->progress = TDXSIM_PROGRESS_INIT;
    return TDXSIM_MIGRATION_CONFIG(.flags = TDXSIM_MIGRATE_COLD, .migtd = side->migtd,
                                   .transport = {send_bytes, receive_bytes, side});
}

/* The cipher takes turns with the two sides, so that a change in the machine's speed touches all.
 */
static struct tdxsim_td *move(struct side *from, struct tdxsim_td *td, struct cipher *cipher)
{
    struct side *to = from->peer;
    struct tdxsim *source = tdxsim_vmm_platform(from->vmm);
    struct tdxsim *destination = tdxsim_vmm_platform(to->vmm);
    struct tdxsim_migration_config config = prepare(from);

    bench_require(source, tdxsim_migration_export(td, &config, &from->migration));
    config = prepare(to);
    bench_require(destination, tdxsim_migration_import(to->vmm, &config, &to->migration));

    cipher->blocks = 0;
    cipher->seconds = 0;
    do {
        step(from);
        do
            step(to);
        while (!to->progress.waiting);
        encrypt_up_to(cipher, to->progress.pages);
    } while (from->progress.active);

    bench_require(source, tdxsim_migration_free(from->migration));
    bench_require(destination, tdxsim_migration_free(to->migration));
    bench_require(source, tdxsim_td_destroy(td));
    return to->progress.td;
}

static struct tdxsim_td *build_td(struct side *side)
{
    struct tdxsim *sim = tdxsim_vmm_platform(side->vmm);
    uint64_t page[TDXSIM_PAGE_SIZE / sizeof(uint64_t)];
    struct tdxsim_td *td;

    for (size_t i = 0; i < sizeof(page) / sizeof(page[0]); i++)
        page[i] = i;
    bench_require(
        sim,
        tdxsim_td_create(side->vmm, &TDXSIM_TD_CONFIG(.attributes = TDXSIM_ATTR_MIGRATABLE), &td));
    for (uint64_t gpa = 0; gpa < GIB; gpa += sizeof(page))
        bench_require(sim, tdxsim_td_add(td, gpa, page, sizeof(page), false));
    bench_require(sim, tdxsim_migtd_bind(side->migtd, td));
    bench_require(sim, tdxsim_td_finalize(td));
    return td;
}

static bool report(const char *work, double seconds, double cipher_seconds)
{
    return bench_report(work, 100 * cipher_seconds / seconds, "%", AT_LEAST, TARGET,
                        "%.2f GiB/s; AES-256-GCM %.2f GiB/s", 1 / seconds, 1 / cipher_seconds);
}

int main(void)
{
    static struct side sides[2];
    struct cipher cipher = {EVP_CIPHER_CTX_new()};
    double exporting = 0;
    double importing = 0;
    double encrypting = 0;

    if (!EVP_EncryptInit_ex(cipher.context, EVP_aes_256_gcm(), NULL, (uint8_t[32]){1}, NULL))
        return EXIT_FAILURE;
    for (unsigned i = 0; i < 2; i++) {
        sides[i].vmm = bench_boot(NULL);
        sides[i].peer = &sides[!i];
        bench_require(tdxsim_vmm_platform(sides[i].vmm),
                      tdxsim_migtd_create(sides[i].vmm, NULL, &sides[i].migtd));
    }

    struct tdxsim_td *td = move(&sides[0], build_td(&sides[0]), &cipher);
    for (unsigned i = 1; i <= MOVES; i++) {
        struct side *from = &sides[i % 2];

        td = move(from, td, &cipher);
        exporting += from->seconds / MOVES;
        importing += from->peer->seconds / MOVES;
        encrypting += cipher.seconds / MOVES;
    }
    bool whole = cipher.blocks == PAGES;
    bool fast = report("Export 1 GiB", exporting, encrypting);
    fast &= report("Import 1 GiB", importing, encrypting);

    EVP_CIPHER_CTX_free(cipher.context);
    bench_shut_down(sides[0].vmm);
    bench_shut_down(sides[1].vmm);
    return whole && fast ? EXIT_SUCCESS : EXIT_FAILURE;
}
