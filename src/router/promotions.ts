import type { PromotionOptions, PromotionReport } from '../replication/report.js'
export class Promotions {
  constructor(..._: unknown[]) {}
  start(): void {}
  wake(): void {}
  async ready(): Promise<void> {}
  async stop(): Promise<void> {}
  promote(kind: 'failover' | 'switchover', options: PromotionOptions): Promise<PromotionReport> {
    throw new Error('not built yet')
  }
}
