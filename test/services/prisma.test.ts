import { PrismaPg } from '@prisma/adapter-pg'
import { beforeAll, onTestFinished } from 'vitest'
import { testLibrary } from '../cluster/integrations/scenarios.js'
import { generateClient } from './prisma/generate.js'

let generated: any
beforeAll(async () => void (generated = await import(/* @vite-ignore */ generateClient())), 600_000)

const queries = (prisma: any) => ({
  add: (name: string) => prisma.item.create({ data: { name } }),
  find: (name: string) => prisma.servedItem.findMany({ where: { name } }),
})

testLibrary((pool) => {
  // Prisma's own limits of 2 s and 5 s would make these tests depend on the machine's speed.
  const transactionOptions = { maxWait: 100_000, timeout: 100_000 }
  const prisma = new generated.PrismaClient({ adapter: new PrismaPg(pool), transactionOptions })
  onTestFinished(() => prisma.$disconnect())
  return { ...queries(prisma), transaction: (work) => prisma.$transaction((tx: any) => work(queries(tx))) }
})
