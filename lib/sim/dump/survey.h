/* What there is to show of one TD. */
#ifndef SIM_DUMP_SURVEY_H
#define SIM_DUMP_SURVEY_H

#include <stdio.h>

#include <tdxsim/status.h>

#define SURVEY_UNKNOWN UINT64_MAX

/* One table, or a run of like entries whose pages lie side by side. */
struct survey_entry {
    uint64_t gpa;
    uint64_t hpa; /* Of the table or the first page; or SURVEY_UNKNOWN. */
    uint32_t count;
    uint8_t level;
    uint8_t state;
    bool is_table;
    size_t parent; /* The number of its table among the entries, from 1; or 0 for the root. */
};

struct survey_pages {
    uint64_t hpa;
    uint64_t count;
    uint8_t type;
};

struct survey {
    uint64_t tdr;
    const char *state; /* NULL if the module does not say. */
    unsigned top_level;
    char trouble[TDXSIM_STATUS_TEXT_SIZE]; /* Why the tree is not all there, or "". */
    bool all_pages;                        /* The checker has given the pages. */
    struct survey_entry *entries;          /* Depth first. */
    size_t entry_count, entry_room;
    struct survey_pages *pages; /* By address. */
    size_t page_count, page_room;
};

/* Leaves the platform changed. Free the survey whatever the result. */
enum tdxsim_result survey_take(struct tdxsim *sim, unsigned lp, uint64_t tdr,
                               struct survey *survey);
void survey_free(struct survey *survey);

void survey_print_text(const struct survey *survey, FILE *out);

/* One cluster of a digraph. */
void survey_print_graphviz(const struct survey *survey, FILE *out);

#endif
