import { MAX_TEXT_LENGTH } from './limits.js'
import { partsOf, type Reference } from './reference.js'

export type LookUp = (text: string, values: unknown[]) => Promise<Record<string, unknown>[]>

/** The user's word on functions and relations, each as `name` or `schema.name`. */
export interface Overrides {
  readonly readFunctions?: readonly string[]
  readonly writeFunctions?: readonly string[]
  readonly primaryRelations?: readonly string[]
}

export interface CatalogRelation {
  readonly is: 'relation'
  /** `pg_class.relkind` and `relpersistence`. */
  readonly kind: string
  readonly persistence: string
  /** A view with FOR UPDATE or the like. */
  readonly locksRows: boolean
  readonly listedPrimary: boolean
}

export interface CatalogFunction {
  readonly is: 'function'
  readonly name: string
  readonly volatile: boolean
  readonly builtIn: boolean
  readonly listedRead: boolean
  readonly listedWrite: boolean
  /** Null for compiled code. Empty where the server keeps a parse tree, which the query has followed. */
  readonly body: string | null
}

export type CatalogObject = CatalogRelation | CatalogFunction | { readonly is: 'other' }

// Every name is qualified, operators too: `search_path` may put a user's schema ahead of pg_catalog.
const EQ = 'operator(pg_catalog.=)'
const MATCHES = 'operator(pg_catalog.~)'
const TEXT = 'pg_catalog.text'
/** Objects that initdb made have lower OIDs. */
const IS_USERS = `operator(pg_catalog.>=) 16384::pg_catalog.oid`

function listed(parameter: string, namespace: string, name: string): string {
  const schema = `(select nspname from pg_catalog.pg_namespace where oid ${EQ} ${namespace})`
  return `(array[${name}::${TEXT}, pg_catalog.concat(${schema}, '.', ${name})]
    operator(pg_catalog.&&) ${parameter}::${TEXT}[])`
}

/** Every object, in any schema, that the wanted name `w` could mean. */
const CANDIDATES = `
  select 'relation'::${TEXT}, oid, relnamespace from pg_catalog.pg_class
  where w.kind ${MATCHES} 'relation' and relname ${EQ} w.name and relkind ${EQ} any ('{r,p,v,m,f,S,t}')
  union all
  select 'function', p.oid, pronamespace from pg_catalog.pg_proc p
  where w.kind ${MATCHES} 'function|field' and proname ${EQ} w.name and (
    w.kind ${MATCHES} 'function' or p.oid ${IS_USERS} and (
      select typtype ${EQ} any ('{c,d,p}') from pg_catalog.pg_type where oid ${EQ} p.proargtypes[0]))
  union all
  select 'operator', oid, oprnamespace from pg_catalog.pg_operator
  where w.kind ${EQ} 'operator' and oprname ${EQ} w.name and oid ${IS_USERS}
  union all
  select 'cast', oid, typnamespace from pg_catalog.pg_type
  where w.kind ${MATCHES} 'type|function' and typname ${EQ} w.name`

/**
 * The stored parse trees that run when `r` is used. They are searched as text because pg_depend leaves
 * out built-in functions, and pg_get_viewdef waits for locks on the tables.
 */
const TREES = `
  select ev_action from pg_catalog.pg_rewrite
  where r.class ${EQ} 'relation' and ev_class ${EQ} r.id and ev_type ${EQ} '1'
    and (select relkind ${EQ} 'v' from pg_catalog.pg_class where oid ${EQ} r.id)
  union all
  select polqual from pg_catalog.pg_policy
  where r.class ${EQ} 'relation' and polrelid ${EQ} r.id and polcmd ${EQ} any ('{r,*}')
    and (select relrowsecurity from pg_catalog.pg_class where oid ${EQ} r.id)
  union all
  select tree from pg_catalog.pg_proc p, lateral (values (prosqlbody), (proargdefaults)) v (tree)
  where r.class ${EQ} 'function' and r.id ${IS_USERS} and p.oid ${EQ} r.id
    and not ${listed('$4', 'p.pronamespace', 'p.proname')}
  union all
  select conbin from pg_catalog.pg_constraint where r.class ${EQ} 'domain' and contypid ${EQ} r.id`

/** The objects that using `r` brings in. */
const EDGES = `
  select case
      when m[1] ${EQ} 'relid' then 'relation' when m[1] ${EQ} 'opno' then 'operator'
      when m[1] ${EQ} 'resulttype' then 'domain' else 'function' end as class,
    m[2]::pg_catalog.oid as id
  from (${TREES}) t (tree),
    pg_catalog.regexp_matches(tree::${TEXT}, ':(relid|opno|resulttype|funcid|aggfnoid|winfnoid) ([0-9]+)', 'g') m
  union all
  select 'relation', inhrelid from pg_catalog.pg_inherits
  where r.class ${EQ} 'relation' and inhparent ${EQ} r.id
  union all
  select 'function', oprcode::pg_catalog.oid from pg_catalog.pg_operator
  where r.class ${EQ} 'operator' and oid ${EQ} r.id
  union all
  select 'function', step::pg_catalog.oid from pg_catalog.pg_aggregate a, lateral (values
    (aggtransfn), (aggfinalfn), (aggcombinefn), (aggmtransfn), (aggminvtransfn), (aggmfinalfn)) v (step)
  where r.class ${EQ} 'function' and r.id ${IS_USERS} and aggfnoid::pg_catalog.oid ${EQ} r.id
    and not (select ${listed('$4', 'p.pronamespace', 'p.proname')} from pg_catalog.pg_proc p where p.oid ${EQ} r.id)
  union all
  select 'function', castfunc from user_casts where r.class ${EQ} 'cast' and casttarget ${EQ} r.id
  union all
  select 'function', castfunc from user_casts
  where r.class ${EQ} 'relation' and castcontext ${EQ} 'i' and castsource ${EQ} any (array(
    select atttypid from pg_catalog.pg_attribute where attrelid ${EQ} r.id))
  union all
  select 'domain', r.id where r.class ${EQ} 'cast'
  union all
  select 'domain', typbasetype from pg_catalog.pg_type where r.class ${EQ} 'domain' and oid ${EQ} r.id`

const DESCRIBE_RELATION = `
  select pg_catalog.json_build_object('is', 'relation', 'kind', relkind, 'persistence', relpersistence,
    'listedPrimary', ${listed('$6', 'c.relnamespace', 'c.relname')},
    'locksRows', relkind ${EQ} 'v' and exists (select from pg_catalog.pg_rewrite
      where ev_class ${EQ} r.id and ev_action::${TEXT} ${MATCHES} ':hasForUpdate true'))
  from pg_catalog.pg_class c where r.class ${EQ} 'relation' and c.oid ${EQ} r.id`

const DESCRIBE_FUNCTION = `
  select pg_catalog.json_build_object('is', 'function', 'name', proname, 'volatile', provolatile ${EQ} 'v',
    'builtIn', not p.oid ${IS_USERS},
    'listedRead', ${listed('$4', 'p.pronamespace', 'p.proname')},
    'listedWrite', ${listed('$5', 'p.pronamespace', 'p.proname')},
    'body', case when p.oid ${IS_USERS} and not (
        select lanname ${EQ} any ('{c,internal}') from pg_catalog.pg_language where oid ${EQ} prolang)
      then pg_catalog.left(prosrc, ${MAX_TEXT_LENGTH + 1}) end)
  from pg_catalog.pg_proc p where r.class ${EQ} 'function' and p.oid ${EQ} r.id`

/**
 * The same rows, behind a condition that is always true but that the planner takes to be rare. Its estimates
 * otherwise multiply through the recursion until it spends a second on JIT compilation.
 */
function few(query: string, column: string): string {
  return `(select * from (${query} offset 0) s where coalesce(${column}, ${column}) ${EQ} ${column})`
}

const WANTED = `
  select * from rows from (
    pg_catalog.unnest($1::${TEXT}[]),
    pg_catalog.unnest($2::pg_catalog.name[]),
    pg_catalog.unnest($3::pg_catalog.name[])
  ) with ordinality w (kind, schema, name, ref)`

/** One statement that sets nothing, so it passes through a transaction-mode pooler. */
export const CATALOG_QUERY = `
  with recursive user_casts as materialized (select * from pg_catalog.pg_cast where oid ${IS_USERS}),
  reached (ref, class, id) as (
    select w.ref, o.class, o.id from ${few(WANTED, 'ref')} w, lateral (${CANDIDATES}) o (class, id, namespace)
    where w.schema ${EQ} '' or (
      select nspname ${EQ} w.schema or w.schema ${EQ} 'pg_temp' and nspname ${MATCHES} '^pg_temp_'
      from pg_catalog.pg_namespace where oid ${EQ} o.namespace)
    union
    select r.ref, e.class, e.id from ${few('select * from reached', 'ref')} r, lateral ${few(EDGES, 'id')} e
  )
  select distinct r.ref::${TEXT} as ref,
    coalesce((${DESCRIBE_RELATION}), (${DESCRIBE_FUNCTION}), '{"is":"other"}')::${TEXT} as object
  from reached r`.replace(/\s+/g, ' ')

export function catalogValues(references: readonly Reference[], overrides: Overrides): unknown[] {
  const parts = references.map(partsOf)
  const { readFunctions = [], writeFunctions = [], primaryRelations = [] } = overrides
  const columns = [0, 1, 2].map((column) => parts.map((part) => part[column]))
  return [...columns, readFunctions, writeFunctions, primaryRelations]
}

/** For each reference, every object it could mean and every object those use in turn. */
export async function queryCatalog(
  lookUp: LookUp,
  references: readonly Reference[],
  overrides: Overrides,
): Promise<CatalogObject[][]> {
  const objects = references.map((): CatalogObject[] => [])
  for (const row of await lookUp(CATALOG_QUERY, catalogValues(references, overrides))) {
    objects[Number(row.ref) - 1]?.push(JSON.parse(String(row.object)) as CatalogObject)
  }
  return objects
}
