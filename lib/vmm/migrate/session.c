/* Making and freeing either side of a migration. */
#include <stdlib.h>

#include "vmm/migrate/migration.h"

#define DEFAULT_BUNDLE_PAGES 128U
#define DEFAULT_ROUNDS       8U
#define DEFAULT_SETTLE_PAGES 32U
#define KNOWN_FLAGS          (TDXSIM_MIGRATE_COLD | TDXSIM_MIGRATE_POST_COPY)

static enum tdxsim_result read_config(struct tdxsim_vmm *vmm,
                                      const struct tdxsim_migration_config *theirs,
                                      struct tdxsim_migration_config *config)
{
    PASS(sim_sized_read(vmm->sim, config, sizeof(*config), theirs, "tdxsim_migration_config"));
    if (!config->migtd || config->migtd->vmm != vmm)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                        "a migration needs a migration TD of its host");
    if (!config->transport.send || !config->transport.receive)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT, "a transport needs `send` and `receive`");
    if (config->flags & ~KNOWN_FLAGS)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                        "0x%x has bits that are no tdxsim_migration_flag", config->flags);
    if (config->streams > TDXSIM_MIG_MAX_STREAMS || config->bundle_pages > LIST_ENTRIES)
        return sim_fail(vmm->sim, TDXSIM_E_ARGUMENT,
                        "there can be %u streams and %u pages in a bundle, not %u and %u",
                        TDXSIM_MIG_MAX_STREAMS, LIST_ENTRIES, config->streams,
                        config->bundle_pages);

    config->streams = config->streams ? config->streams : 1;
    config->bundle_pages = config->bundle_pages ? config->bundle_pages : DEFAULT_BUNDLE_PAGES;
    config->max_rounds = config->max_rounds ? config->max_rounds : DEFAULT_ROUNDS;
    config->settle_pages = config->settle_pages ? config->settle_pages : DEFAULT_SETTLE_PAGES;
    return TDXSIM_OK;
}

static enum tdxsim_result join_td(struct tdxsim_migration *m)
{
    if (m->td->migration)
        return MIGRATION_FAIL(m, TDXSIM_E_STATE,
                              "the TD has a migration already, until tdxsim_migration_free()");
    m->td->migration = m;
    return TDXSIM_OK;
}

static enum tdxsim_result leave_td(struct tdxsim_migration *m)
{
    if (m->td && m->td->migration == m)
        m->td->migration = NULL;
    return TDXSIM_OK;
}

static enum tdxsim_result set_up(struct tdxsim_migration *m)
{
    struct tdxsim_vmm *vmm = m->vmm;

    PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));
    m->next = vmm->migrations;
    vmm->migrations = m;
    turn_end(&vmm->turn);

    PASS(migtd_open(&m->keys, m->config.migtd));
    PASS(vmm_alloc(vmm, AREA_PAGES * PAGE_BYTES, &m->area));
    return m->td ? migration_in_turn(m, join_td) : TDXSIM_OK;
}

void vmm_migration_forget(struct tdxsim_migration *m)
{
    struct tdxsim_migration **link = &m->vmm->migrations;

    while (*link && *link != m)
        link = &(*link)->next;
    if (*link)
        *link = m->next;
    link_free(&m->link);
    free(m);
}

enum tdxsim_result migration_dismantle(struct tdxsim_migration *m)
{
    struct tdxsim_vmm *vmm = m->vmm;

    PASS(migration_in_turn(m, leave_td));
    if (m->area)
        PASS(vmm_free(vmm, m->area, AREA_PAGES * PAGE_BYTES));
    m->area = 0;
    PASS(turn_take(vmm->sim, &vmm->turn, "the host's pool"));
    migtd_close(&m->keys);
    vmm_migration_forget(m);
    turn_end(&vmm->turn);
    return TDXSIM_OK;
}

enum tdxsim_result migration_create(struct tdxsim_vmm *vmm, struct tdxsim_td *td,
                                    const struct migration_side *side,
                                    const struct tdxsim_migration_config *config,
                                    struct tdxsim_migration **migration)
{
    struct tdxsim_migration_config want;

    PASS(read_config(vmm, config, &want));

    struct tdxsim_migration *m = calloc(1, sizeof(*m));
    if (!m)
        return sim_out_of_memory(vmm->sim);
    m->vmm = vmm;
    m->side = side;
    m->config = want;
    m->td = m->progress.td = td;
    m->progress.size = sizeof(m->progress);
    m->link.sim = vmm->sim;
    link_connect(&m->link, &want.transport);

    enum tdxsim_result result = set_up(m);
    if (result == TDXSIM_OK)
        *migration = m;
    else
        migration_dismantle(m);
    return result;
}

enum tdxsim_result migration_in_turn(struct tdxsim_migration *m, migration_act *act)
{
    struct tdxsim_td *td = m->td;

    if (!td)
        return act(m);
    RETURN_IN_TURN(td, act(m));
}
