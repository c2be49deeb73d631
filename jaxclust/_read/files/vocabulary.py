"""The headings under which people and programs keep things that are not measurements."""

import re
from functools import lru_cache


class Names:
    """Headings, as patterns over their lower-case words. A blank in a pattern is optional."""

    def __init__(self, *patterns: str) -> None:
        self._patterns = [re.compile(pattern.replace(" ", " ?")) for pattern in patterns]
        self._any = re.compile("|".join(pattern.pattern for pattern in self._patterns))

    def __call__(self, heading: str) -> bool:
        return self._any.fullmatch(words(heading)) is not None

    def rank(self, heading: str) -> int | None:
        """Which pattern is the first to match."""
        text = words(heading)
        return next((n for n, one in enumerate(self._patterns) if one.fullmatch(text)), None)


@lru_cache(maxsize=2**17)
def words(heading: str) -> str:
    """'SampleID', 'sample_id' and '#Sample.ID' all become 'sample id'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", heading)
    return " ".join(spaced.lower().split())


def _among(pattern: str) -> str:
    """With any words before or after, as in 'padj treated vs control'."""
    return rf"(.*\s)?({pattern})(\s.*)?"


_FEATURE = (
    r"((pg|eg|pep|majority|master|leading|ensembl|hgnc|mgi|ncbi|entrez) )?"
    r"(gene|transcript|probe|probe set|protein|peptide|precursor|feature|metabolite|lipid|otu|asv"
    r"|taxon|clade|mi rna|isoform|tracking|target(?= id))s?"
    r"( (id|name|symbol|group|accession|stable id)s?)?"
    r"|id ref|accession|symbol|entrez( id)?|ensembl( id)?|uni prot( id)?|locus tag"
)
_SAMPLE = r"(sample|patient|subject|specimen|cell|case)s?( (id|name|no|nr|number)s?)?"
_SUBJECT_ID = (
    r"(.*\s)?(sample|patient|subject|specimen|participant|donor|case|record|animal|person|pat|pt"
    r"|u?subj) (id|identifier|no|nr|number|barcode)|mrn|seqn"
)

names_features = Names(_FEATURE)
names_samples = Names(_SAMPLE)
names_subject_ids = Names(_SUBJECT_ID)
# Beyond doubt, unlike "body mass index" or "cell number".
names_keys = Names(
    _SUBJECT_ID, r"(.*\s)?(id|identifier)|index|unnamed \d+|row( (number|id))?|patient|subject"
)
names_individuals = Names(_SUBJECT_ID, "id|patient|subject|participant")
names_dates = Names(_among("date|datum|fecha"), "dob|born|collected|sampled|enrolled|admitted")
names_people = Names(r"((first|last|full|given|family|sur|patient) )?name")
names_ids = Names(
    rf"(?!lipids?$)({_FEATURE})",
    _SAMPLE,
    _SUBJECT_ID,
    r"|unnamed 0|(.*\s)?(id|ids|identifier|name|names|symbol|accession|barcode)|entrez.*",
    r"(row|tax|record|accession|lab|animal)(s|id|name|names| no| nr| number)?",
    r"index|no|nr|orf|yorf|uid|individual|participant|donor|fips|zip|compound",
    r"(ncbi )?tax(on|onomy)? id|pub chem( cid)?|ch ebi|chem spider|hgnc|omim|mim|pmid|mrn|hmdb"
    r"|kegg|cas (no|number)|gi number|cid",
)
names_row_numbers = Names(r"|x|x? 1|v1|unnamed \d|index|no|nr|s no|row( (names?|number|id))?|rank")
names_labels = Names(
    r"(.*\s)?(label|labels|class|cluster|batch|replicate|subtype|description)",
    r"group|type|target|condition|treatment|diagnosis|species|rep|plate|gweight|gorder|eweight",
    r"lane|well|slide|flow cell",
)

names_fold_changes = Names(_among(r"(avg )?log 2? (fc|fold change|ratio)|fold change|l2fc"), "lfc")
names_p_values = Names(
    _among(r"[pq] val(ue)?s?|p adj(ust(ed)?)?|adj p( val(ue)?)?|bonferroni|(neg )?log 10 p"),
    _among(r"l?fdr(?!\s\d+$)"),
)
# Only a table with one row a gene, a protein or a peak has these.
names_feature_figures = Names(
    # DESeq2, edgeR, limma, sleuth, Cuffdiff and Seurat
    _among(r"base mean[ab]?|lfc se|ave expr|test stat|t stat(istic)?|wald stat(istic)?"),
    r"log cpm|s value|pct\s[12]|mean obs|var obs|se\sb|ci\s[lr]|(tagwise|trended) dispersion",
    # Salmon, kallisto, RSEM and Ensembl
    r"eff(ective)? length|(gene|transcript|tx|exon|cds|protein|sequence|peptide) (length|len)( bp)?"
    r"|(gene )?(gc (content|percent|pct)|percent(age)? (gene )?gc( content)?)|exon count",
    # MaxQuant, FragPipe, DIA-NN, Spectronaut, Proteome Discoverer, PEAKS and Progenesis
    r"mol weight.*|mw k da|calc (p i|mw)|avg mass|10lg p|ms ms count.*|peptide counts?.*"
    r"|(razor )?unique peptides.*|.*sequence coverage.*|(number of|num|nr|no of) (unique )?"
    r"(proteins|peptides|psms?|precursors)|number psm|psms.*|score (sequest|mascot).*|sum pep score"
    r"|(protein|(top|max) pep(tide)?) prob(ability)?|reference intensity"
    r"|combined .*(count|peptides)"
    r"|n (all )?(proteotypic )?sequences|proteotypic|precursor (charge|mz)|localization prob"
    r"|(.*\s)?(pg|eg|pep) (c score|coverage|molecular weight|nr of .*|run evidence count|is .*)"
    r"|potential contaminant|only identified by site|missed cleavages|anova p",
    # XCMS, MZmine, MS-DIAL, Compound Discoverer, Progenesis and El-MAVEN
    r"(row |average |avg |med |precursor )?m z|(mz|rt) (med|min|max|mean)|n peaks|pc group"
    r"|(row |average |avg )?retention (time|index)( (min|s|sec))?|(average|med) rt( min)?|ms level"
    r"|(neutral|exact|monoisotopic) mass.*|(annot )?(delta mass|mass error).*"
    r"|(rsd|cv) qc.*|qc (rsd|cv).*|s n average|mz (cloud|vault).*|chromatographic peak width.*"
    r"|row (number of detected peaks|ion mobility.*|ccs)|peakidx|(mz|rt) range (min|max)"
    r"|med mz|good peak count|max quality|(expected rt|ppm) diff",
    # mothur and Bracken
    r"taxonomy lvl|fraction total reads",
)
# These are measurements in other tables, so they count only in a table of features.
names_doubtful_figures = Names(
    r"(.*\s)?(score|coverage|probability|confidence)|length|len|width|size|gc|gc pct|mass|mw|p i"
    r"|(.*\s)?(molecular )?weight( k da)?|charges?|rt( (min|s|sec))?|ri|ccs|ppm|aas|pep|peptides"
    r"|proteins|protein groups|unique|spectra|intensity|i baq( peptides)?|top3|stat(istic)?|lr|fc"
    r"|fold|ratio|p|dispersion|rank|vip|auc|prevalence|frequency|lod|loq|lloq|missing( \w+)?"
    r"|start|end|stop|strand|position|chr|chrom(osome)?|bootstrap|identity|e value|significant"
    r"|reverse|contaminant|decoy|comments?|notes?|tags|flags?|adducts?|isotopes|formula|taxonomy"
    r"|parent|(max(imum)?|min(imum)?|total) (abundance|intensity|area|count)|identifications"
    r"|area max|fill",
)
names_quality = Names(
    r"(lib(rary)? size|(size|norm|scaling) factors?|(sequencing|read|seq) depth|num otus)",
    r"(total|mapped|aligned|unmapped|input|raw|uniquely mapped|n|num) (reads|counts|umis?)",
    r"n (count|feature) (rna|sct|adt)|n genes( by counts)?|(percent|pct)( counts)? (mt|mito|ribo)",
    r"(mapping|alignment|duplication) rate|(percent|pct) (mapped|aligned)|doublet score|dv200",
    r"rin( (score|value))?|rqn|a?260 a?2[38]0|binding density|fov count(ed)?|qc (warning|flag).*",
    r"(injection|run|acquisition|analysis) order|qc deviation.*|missing (data )?freq",
    r"(plate|max) lod|positive control (linearity|limit).*|imaging qc|(inc|det|ext|amp) ctrl( \d)?",
)
names_tallies = Names(
    r"n (unmapped|multimapping|no feature|ambiguous)|no feature|too low a qual|not aligned"
    r"|alignment not unique|ambiguous|unassigned (unmapped|multi mapping|no features|ambiguity)"
    r"|unmapped|(unintegrated|ungrouped)(\s.*)?"
    r"|lod|[lu]?loq|limit of (detection|quanti\w+)|lowest quantifiable level"
)

_CENTRE = r"means?|averages?|avg|median|geo(metric)? mean|mittelwert|moyenne"
_SPREAD = r"sd|std?( dev)?|st dev( [ps])?|standard (deviation|error)|std err(or)?|sem?|cv|rsd"
names_total = Names(r"(grand |row |col |column |sub )?(total|totals|sums?)|average|summe|gesamt")
names_centre = Names(rf"((row|col|column|overall|grand) )?({_CENTRE})|std? dev|standard deviation")
# Any of these may be a name: of a gene, a person or a country.
names_lesser_summary = Names(
    rf"(row |col )?({_SPREAD}|var(iance)?|min(imum)?|max(imum)?|range|iqr|mad)( (pct|percent))?",
    r"n|count|q[13]|(1st|3rd) qu(artile)?|lod|[lu]?loq",
)
mentions_centre = Names(_among(_CENTRE))
mentions_beta = Names(_among(r"betas?"))
mentions_spread = Names(_among(_SPREAD))

_CHROMOSOME = Names(
    r"((gene|transcript|probe|feature|peak) )?(chr|chrom|chromosome|seqname)s?( name)?"
)
_POSITION = Names(
    r"(gene |chrom |tx |transcript )?(start|end|stop|pos|position|strand|length|width)"
    r"( (pos|position|bp))?|map info|(genomic )?coordinate"
)


def name_loci(headings: list[str]) -> list[bool]:
    """A length or a start is a measurement, unless the table is one of genes or chromosomes."""
    genes = words(headings[0]).startswith(("gene", "transcript"))
    genomic = genes or any(map(_CHROMOSOME, headings))
    return [genomic and (_CHROMOSOME(name) or _POSITION(name)) for name in headings]
