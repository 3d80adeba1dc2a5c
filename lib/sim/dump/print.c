/* A survey as text and as Graphviz. Every word in either comes from the ABI's own names. */
#include <inttypes.h>

#include "mem/bits.h"
#include "sim/dump/survey.h"

#define ONLY_SOME_PAGES "Start the checker first to see all of the TD's pages."

static const char *const sizes[] = {"4 KiB", "2 MiB", "1 GiB", "512 GiB", "256 TiB"};

static const char *or_unknown(const char *name)
{
    return name ? name : "unknown";
}

static void print_title(const struct survey *survey, FILE *out)
{
    fprintf(out, "TD 0x%" PRIx64 "%s%s", survey->tdr, survey->state ? ", " : "",
            survey->state ? survey->state : "");
}

/* `gap` comes between the range and what it holds. */
static void print_entry(const struct survey_entry *entry, const char *gap, FILE *out)
{
    fprintf(out, "0x%" PRIx64 "-0x%" PRIx64 "%s%s", entry->gpa,
            entry->gpa + entry->count * level_bytes(entry->level) - 1, gap,
            or_unknown(tdxsim_sept_state_name(entry->state)));
    if (entry->is_table)
        fputs(", table", out);
    else
        fprintf(out, ", %u x %s", entry->count, sizes[entry->level]);
    if (entry->hpa != SURVEY_UNKNOWN)
        fprintf(out, " at 0x%" PRIx64, entry->hpa);
}

static void print_pages(const struct survey *survey, const char *start, const char *end, FILE *out)
{
    for (const struct survey_pages *pages = survey->pages;
         pages < survey->pages + survey->page_count; pages++)
        fprintf(out, "%s%-5s %" PRIu64 " x 4 KiB at 0x%" PRIx64 "%s", start,
                or_unknown(tdxsim_page_type_name(pages->type)), pages->count, pages->hpa, end);
    if (!survey->all_pages)
        fprintf(out, "%s" ONLY_SOME_PAGES "%s", start, end);
}

void survey_print_text(const struct survey *survey, FILE *out)
{
    print_title(survey, out);
    fputs("\nSecure EPT:\n", out);
    for (size_t i = 0; i < survey->entry_count; i++) {
        fprintf(out, "%*s", 2 * (int)(survey->top_level - survey->entries[i].level + 1), "");
        print_entry(&survey->entries[i], " ", out);
        fputc('\n', out);
    }
    if (survey->trouble[0])
        fprintf(out, "  TDH.MEM.SEPT.RD gave %s.\n", survey->trouble);
    fputs("Pages:\n", out);
    print_pages(survey, "  ", "\n", out);
}

static const char *colour_of(const struct survey_entry *entry)
{
    switch (entry->state) {
    case TDXSIM_SEPT_STATE_NL_MAPPED:
        return "white";
    case TDXSIM_SEPT_STATE_MAPPED:
        return "palegreen";
    case TDXSIM_SEPT_STATE_PENDING:
        return "lightyellow";
    default:
        return "lightpink";
    }
}

void survey_print_graphviz(const struct survey *survey, FILE *out)
{
    const uint64_t tdr = survey->tdr;

    fprintf(out, "  subgraph cluster_%" PRIx64 " {\n    label=\"", tdr);
    print_title(survey, out);
    fprintf(out, "\";\n    pages_%" PRIx64 " [shape=note, label=\"Pages\\l", tdr);
    print_pages(survey, "", "\\l", out);
    fprintf(out, "\"];\n    entry_%" PRIx64 "_0 [label=\"Secure EPT%s%s\"];\n", tdr,
            survey->trouble[0] ? "\\n" : "", survey->trouble);

    for (size_t i = 0; i < survey->entry_count; i++) {
        fprintf(out, "    entry_%" PRIx64 "_%zu [fillcolor=%s, label=\"", tdr, i + 1,
                colour_of(&survey->entries[i]));
        print_entry(&survey->entries[i], "\\n", out);
        fprintf(out, "\"];\n    entry_%" PRIx64 "_%zu -> entry_%" PRIx64 "_%zu;\n", tdr,
                survey->entries[i].parent, tdr, i + 1);
    }
    fputs("  }\n", out);
}
