/*
 * Export and import of 1 GiB, against libcrypto's AES-256-GCM on a 4 KiB block that stays in the
 * cache: by the module's leaves alone, and by the migration driver, which also copies each bundle
 * between simulated memory and the transport. The time in the transport itself is left out.
 *
 * The TD moves back and forth. The first move is not counted: in it the kernel gives the process
 * the destination's memory, which costs several times as much as the cipher.
 */
#include <openssl/evp.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "bench.h"

/* The library has these too. */
#undef KIB
#undef MIB
#undef GIB
#include "vmm/migrate/migration.h"

#define PAGES         (GIB / TDXSIM_PAGE_SIZE)
#define MOVES         2U
#define LIST_PAGES    128U
#define LEAF_TARGET   75.0
#define DRIVER_TARGET 60.0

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

static void begin(struct side *from, struct tdxsim_td *td)
{
    struct side *to = from->peer;
    struct tdxsim_migration_config config = prepare(from);

    bench_require(from->vmm->sim, tdxsim_migration_export(td, &config, &from->migration));
    config = prepare(to);
    bench_require(to->vmm->sim, tdxsim_migration_import(to->vmm, &config, &to->migration));
}

static void step_both(struct side *from)
{
    step(from);
    do
        step(from->peer);
    while (!from->peer->progress.waiting);
}

/* The cipher takes turns with both sides, so that a change in the machine's speed touches all. */
static struct tdxsim_td *move(struct side *from, struct tdxsim_td *td, struct cipher *cipher)
{
    struct side *to = from->peer;

    begin(from, td);
    *cipher = (struct cipher){cipher->context};
    do {
        step_both(from);
        encrypt_up_to(cipher, to->progress.pages);
    } while (from->progress.active);

    bench_require(NULL, to->progress.pages == PAGES ? TDXSIM_OK : TDXSIM_E_STATE);
    bench_require(from->vmm->sim, tdxsim_migration_free(from->migration));
    bench_require(to->vmm->sim, tdxsim_migration_free(to->migration));
    bench_require(from->vmm->sim, tdxsim_td_destroy(td));
    return to->progress.td;
}

/* Fills a list with `first` and the pages after it. */
static void write_list(struct side *side, enum area_page page, uint64_t first)
{
    uint64_t list[LIST_PAGES];

    for (unsigned i = 0; i < LIST_PAGES; i++)
        list[i] = first + i * PAGE_BYTES;
    bench_require(side->vmm->sim,
                  vmm_write(side->vmm, area_hpa(side->migration, page), list, sizeof(list)));
}

static void time_leaf(struct side *side, uint64_t leaf)
{
    const struct tdxsim_migration *m = side->migration;
    struct tdxsim_regs regs = migration_memory_operands(m, leaf, 0);

    regs.rcx = TDXSIM_GPA_LIST(area_hpa(m, AREA_GPAS), LIST_PAGES);
    regs.rdx = m->td->tdr;
    write_list(side, AREA_BUFFER_LIST, area_hpa(m, AREA_BUFFERS));
    side->seconds -= thread_seconds();
    bench_seamcall(side->vmm->sim, 0, regs);
    side->seconds += thread_seconds();
}

/* The driver takes the TD as far as the blackout, and raw calls move its memory. */
static void move_by_leaves(struct side *from, struct tdxsim_td *td, struct cipher *cipher)
{
    const size_t bundle_bytes = (AREA_BUFFERS + LIST_PAGES) * PAGE_BYTES;
    struct side *to = from->peer;
    uint64_t pages = 0;

    for (begin(from, td); from->progress.phase != TDXSIM_PHASE_BLACKOUT;)
        step_both(from);
    from->seconds = to->seconds = 0;
    *cipher = (struct cipher){cipher->context};

    for (uint64_t gpa = 0; gpa < GIB; gpa += LIST_PAGES * PAGE_BYTES) {
        write_list(from, AREA_GPAS, TDXSIM_GPA_ENTRY(gpa, TDXSIM_GPA_OP_MIGRATE));
        time_leaf(from, TDXSIM_TDH_EXPORT_MEM);

        bench_require(from->vmm->sim,
                      vmm_read(from->vmm, from->migration->area, to->inbox, bundle_bytes));
        bench_require(to->vmm->sim,
                      vmm_write(to->vmm, to->migration->area, to->inbox, bundle_bytes));
        bench_require(to->vmm->sim, tdxsim_td_add_tables(to->migration->td, gpa, 0));
        bench_require(to->vmm->sim,
                      tdxsim_td_alloc(to->migration->td, LIST_PAGES * PAGE_BYTES, &pages));
        write_list(to, AREA_NEW_PAGES, pages);
        time_leaf(to, TDXSIM_TDH_IMPORT_MEM);
        encrypt_up_to(cipher, cipher->blocks + LIST_PAGES);
    }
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

static bool report(const char *work, double seconds, double cipher_seconds, double target)
{
    return bench_report(work, 100 * cipher_seconds / seconds, "%", AT_LEAST, target,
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

    struct side *from = &sides[(MOVES + 1) % 2];
    move_by_leaves(from, td, &cipher);

    bool fast = report("Export 1 GiB", from->seconds, cipher.seconds, LEAF_TARGET);
    fast &= report("Import 1 GiB", from->peer->seconds, cipher.seconds, LEAF_TARGET);
    fast &= report("Export 1 GiB through the driver", exporting, encrypting, DRIVER_TARGET);
    fast &= report("Import 1 GiB through the driver", importing, encrypting, DRIVER_TARGET);

    EVP_CIPHER_CTX_free(cipher.context);
    bench_shut_down(sides[0].vmm);
    bench_shut_down(sides[1].vmm);
    return fast ? EXIT_SUCCESS : EXIT_FAILURE;
}
